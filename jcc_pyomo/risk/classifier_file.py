"""The JSON format of saved row classifiers."""

import json
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic

from jcc_pyomo.risk.decision_rules import ConstantRule, KernelRule, LinearRule, Rule

KIND = "jcc-pyomo row classifier"
FORMAT = 1


class _Strict(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class _Settings(_Strict):
    weight: float
    penalty: float
    kernel: str
    gamma: float | None
    degree: int
    bias: float


class _ConstantRow(_Strict):
    key: Any
    rule: Literal["constant"]
    active: bool


class _LinearRow(_Strict):
    key: Any
    rule: Literal["linear"]
    weights: list[float]
    intercept: float


class _KernelRow(_Strict):
    key: Any
    rule: Literal["kernel"]
    center: list[float]
    scale: list[pydantic.PositiveFloat]
    vectors: list[list[float]] = pydantic.Field(min_length=1)
    coefficients: list[float]
    intercept: float


class Stored(_Strict):
    """The content of a file of format 1."""

    kind: str
    format: int
    settings: _Settings
    features: list[str] = pydantic.Field(min_length=1)
    shared_features: bool
    rows: list[
        Annotated[_ConstantRow | _LinearRow | _KernelRow, pydantic.Field(discriminator="rule")]
    ]

    @pydantic.model_validator(mode="after")
    def _rows_fit_together(self) -> Self:
        for row in self.rows:
            if isinstance(row, _ConstantRow):
                continue
            if isinstance(row, _LinearRow) != (self.settings.kernel == "linear"):
                raise ValueError(f"row {row.key!r} is not for the kernel {self.settings.kernel!r}")
            if isinstance(row, _LinearRow):
                points = [row.weights]
            else:
                points = [row.center, row.scale, *row.vectors]
                if len(row.coefficients) != len(row.vectors):
                    raise ValueError(f"row {row.key!r} needs one coefficient for each vector")
            if any(len(point) != len(self.features) for point in points):
                raise ValueError(f"row {row.key!r} is not for {len(self.features)} features")
        return self

    def rules(self) -> list[Rule]:
        """Each row's decision rule."""
        return [self._rule(row) for row in self.rows]

    def _rule(self, row: _ConstantRow | _LinearRow | _KernelRow) -> Rule:
        if isinstance(row, _ConstantRow):
            return ConstantRule(row.active)
        if isinstance(row, _LinearRow):
            return LinearRule(np.array(row.weights), row.intercept)
        return KernelRule(
            self.settings.kernel,
            self.settings.gamma or 1 / len(self.features),
            self.settings.degree,
            np.array(row.center),
            np.array(row.scale),
            np.array(row.vectors),
            np.array(row.coefficients),
            row.intercept,
        )


def dumps(
    settings: dict[str, Any],
    keys: Sequence[Any],
    features: Sequence[str],
    shared_features: bool,
    rules: Sequence[Rule],
) -> str:
    """The parts of a classifier as the text of a file."""
    content = {
        "kind": KIND,
        "format": FORMAT,
        "settings": settings,
        "features": features,
        "shared_features": shared_features,
        "rows": [{"key": key, **_fields(rule)} for key, rule in zip(keys, rules, strict=True)],
    }
    return json.dumps(content, indent=1, allow_nan=False) + "\n"


def loads(text: str | bytes) -> Stored:
    """The checked content of a file."""
    try:
        # Given bytes, json finds UTF-8, -16 or -32 and the byte-order mark by itself.
        content = json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"not a saved row classifier, or a damaged one: it is not JSON in Unicode ({error}). "
            "Use a file that RowClassifier.save wrote; pickles are never read"
        ) from None
    if not isinstance(content, dict) or content.get("kind") != KIND:
        raise ValueError(
            f'not a saved row classifier: it lacks "kind": "{KIND}". '
            "Use a file that RowClassifier.save wrote"
        )
    version = content.get("format")
    if type(version) is not int or version < 1:
        raise damaged(f"format must be a whole number from 1, got {version!r}")
    if version > FORMAT:
        raise ValueError(
            f"the classifier has format {version}, and this jcc-pyomo reads up to format {FORMAT}. "
            "Upgrade jcc-pyomo, or fit the classifier again"
        )
    try:
        return Stored.model_validate(content)
    except pydantic.ValidationError as error:
        faults = [_describe(fault["loc"], fault["msg"]) for fault in error.errors()]
        more = [f"and {len(faults) - 5} more"] if len(faults) > 5 else []
        raise damaged("; ".join(faults[:5] + more)) from None


def damaged(cause: str) -> ValueError:
    """The error for a file of ours whose content is wrong."""
    return ValueError(f"the saved classifier is damaged ({cause}). Restore it, or fit it again")


def _describe(location: tuple[int | str, ...], message: str) -> str:
    message = message.removeprefix("Value error, ")
    return f"{'.'.join(map(str, location))}: {message}" if location else message


def _fields(rule: Rule) -> dict[str, Any]:
    if isinstance(rule, ConstantRule):
        return {"rule": "constant", "active": rule.active}
    if isinstance(rule, LinearRule):
        return {"rule": "linear", "weights": rule.weights.tolist(), "intercept": rule.intercept}
    arrays = ("center", "scale", "vectors", "coefficients")
    lists = {name: getattr(rule, name).tolist() for name in arrays}
    return {"rule": "kernel", **lists, "intercept": rule.intercept}
