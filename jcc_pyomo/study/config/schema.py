"""The keys of a study file. docs/studies.md describes each one."""

from __future__ import annotations

import dataclasses
import datetime
import difflib
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from jcc_networks import InverterControl
from jcc_pyomo.chance import as_method
from jcc_pyomo.study.profiles import Column, FileSettings

FORMAT = 1
BY_NAME = "by name"
#: In a table with ``meters``, this stands for each meter's name.
METER = "{meter}"


class StudyError(ValueError):
    """A study that cannot run. ``faults`` lists every cause that was found, each with its key."""

    def __init__(self, faults: Iterable[str], source: str = "the study") -> None:
        self.faults = list(faults)
        self.source = source
        super().__init__(self.faults, source)

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return f"{self.source}: {self.faults[0]}"
        lines = "".join(f"\n  - {fault}" for fault in self.faults)
        return f"{self.source} has {len(self.faults)} faults:{lines}"


def suggestion(word: object, choices: Iterable[object], what: str = "choices") -> str:
    """A sentence with the choice nearest to ``word``, or else with the first few choices."""
    names = {str(choice).casefold(): str(choice) for choice in choices}
    if near := difflib.get_close_matches(str(word).casefold(), names, n=1):
        return f"Did you mean {names[near[0]]!r}?"
    shown = [repr(name) for name in names.values()]
    return f"The {what} are: {', '.join(shown[:20]) or 'none'}{', ...' * (len(shown) > 20)}"


def _probability(value: float) -> float:
    if not 0 < value < 1:
        hint = f" For {value:g}%, write {value / 100:g}" if 1 <= value < 100 else ""
        raise ValueError(f"must lie strictly between 0 and 1, got {value:g}.{hint}")
    return value


def _label(value: Any) -> int | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise ValueError(f"must be a name in quotes or an index, got {value!r}")
    return int(value)


def _listed(value: Any) -> Any:
    return value if isinstance(value, Iterable) and not isinstance(value, str | dict) else [value]


def _existing_file(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path())
    # Backslashes separate folders on Windows only, and study files travel.
    found = (folder / Path(str(path).replace("\\", "/")).expanduser()).absolute()
    if not found.is_file():
        beside = [file.name for file in found.parent.glob("*") if file.is_file()]
        raise ValueError(f"there is no file {found}. {suggestion(found.name, beside, 'files')}")
    return found


def _meters(value: Any, info: ValidationInfo) -> str | Path | dict[str, str] | None:
    if value is None or value == BY_NAME:
        return value
    if isinstance(value, Mapping) and value:
        return {str(_label(element)): str(_label(meter)) for element, meter in value.items()}
    if isinstance(value, str | Path) and Path(value).suffix:
        return _existing_file(Path(value), info)
    raise ValueError(
        f'must be "{BY_NAME}", the file of a table such as "meters.csv", or pairs such as '
        f'{{ "House 1" = "4711" }}, got {value!r}'
    )


def _by_customer(value: Any) -> float | dict[str, float]:
    def size(number: Any) -> float:
        is_number = isinstance(number, Real) and not isinstance(number, bool)
        if not (is_number and 0 <= number < math.inf):
            raise ValueError(
                f'must be a number from 0, or one for each customer as {{ "House 1" = 0.005 }}, '
                f"got {number!r}"
            )
        return float(number)

    if isinstance(value, Mapping):
        return {str(customer): size(number) for customer, number in value.items()}
    return size(value)


def _method(value: Any) -> Any:
    """A method from its name, from a table of its name and settings, or as it is."""
    options = dict(value) if isinstance(value, dict) else {"name": value}
    if "name" not in options:
        raise ValueError('needs a name, as in { name = "boole", spread = "sum" }')
    try:
        method: Any = as_method(options.pop("name"))
        if not options:
            return method
        known = [field.name for field in dataclasses.fields(method)]
        for key in options.keys() - known:
            raise ValueError(f"has no setting {key!r}. {suggestion(key, known, 'settings')}")
        return dataclasses.replace(method, **options)
    except TypeError as error:
        raise ValueError(str(error)) from None


def _period(days: tuple[datetime.date, ...]) -> tuple[datetime.date, ...]:
    if len(days) != 2 or days[0] > days[1]:
        raise ValueError("must be the first and the last day, as [2024-06-01, 2024-06-14]")
    return days


Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Price = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(gt=0, le=1)]
Percent = Annotated[Number, Field(ge=0, le=100)]
Voltage = Annotated[Number, Field(ge=0.5, le=1.5)]
Probability = Annotated[Number, AfterValidator(_probability)]
Count = Annotated[int, Field(strict=True, ge=1)]
Label = Annotated[int | str, PlainValidator(_label), PlainSerializer(lambda label: label)]
Labels = Annotated[tuple[Label, ...], BeforeValidator(_listed), Field(min_length=1)]
File = Annotated[Path, AfterValidator(_existing_file), PlainSerializer(lambda path: path.name)]
Meters = Annotated[
    Any,
    AfterValidator(_meters),
    PlainSerializer(lambda meters: meters.name if isinstance(meters, Path) else meters),
]
Curve = tuple[tuple[Number, Number], ...]
ByCustomer = Annotated[Any, AfterValidator(_by_customer)]
Method = Annotated[Any, AfterValidator(_method), PlainSerializer(repr)]
Period = Annotated[tuple[datetime.date, ...], AfterValidator(_period)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Network(_Table):
    builtin: Literal["ieee37", "ieee37-three-phase"] | None = None
    file: File | None = None
    slack_vm_pu: Voltage | None = None
    load_scaling: Price = 1.0
    other_generators: Literal["refuse", "keep", "off"] = "refuse"
    voltage_bases_kv: Annotated[tuple[Positive, ...], BeforeValidator(_listed)] = ()
    freeze_controls: bool = False


class InverterTable(_Table):
    """The local control of some sgens: a grid code's, curves of the user's, or a mix."""

    sgens: Labels = ("all",)
    standard: Literal["ieee1547", "as4777", "vde4105"] | None = None
    power_factor: Number | None = None
    volt_var: Curve | None = None
    volt_watt: Curve | None = None
    standard_volt_watt: bool = False
    priority: Literal["var", "watt", "power_factor"] | None = None
    nominal_v: Positive | None = None
    vars_from_p_pu: Number | None = None

    @model_validator(mode="after")
    def _is_a_control(self) -> Self:
        if not (self.standard or self.power_factor or self.volt_var or self.volt_watt):
            raise ValueError("give a standard, a power_factor, or a volt_var or volt_watt curve")
        if self.standard_volt_watt and not self.standard:
            raise ValueError("standard_volt_watt needs a standard")
        self.control()
        return self

    def control(self) -> InverterControl:
        fields = self.model_dump(exclude={"sgens", "standard", "standard_volt_watt"})
        given = {name: value for name, value in fields.items() if value is not None}
        if self.standard is None:
            return InverterControl(**given)
        code = InverterControl.standard(self.standard, volt_watt=self.standard_volt_watt)
        return dataclasses.replace(code, **given)


class LoadShapes(_Table):
    """The load shapes of the network's OpenDSS file, laid on the calendar."""

    mode: Literal["daily", "yearly"] = "daily"
    start: datetime.date
    days: Annotated[Count, Field(le=3660)] | None = None


class ProfileFile(FileSettings):
    file: File | None = None
    load_shapes: LoadShapes | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file and self.load_shapes:
            raise ValueError("give either file or load_shapes")
        return self


class _Driver(Column):
    """A column of a profile, and where its forecast is if the user has one."""

    profile: str | None = None
    forecast_column: Label | None = None
    forecast_profile: str | None = None
    meters: Meters = None

    @model_validator(mode="before")
    @classmethod
    def _column_of_each_meter(cls, keys: Any) -> Any:
        if isinstance(keys, Mapping) and keys.get("meters") is not None:
            return {"column": METER, **keys}
        return keys

    @model_validator(mode="after")
    def _meters_differ(self) -> Self:
        if self.meters is not None and METER not in repr((self.column, self.where)):
            raise ValueError(
                f'with meters, say where a meter\'s name stands: column = "{METER} (kWh)", or '
                f'where = {{ Meter = "{METER}" }}'
            )
        return self

    @field_validator("profile", "forecast_profile")
    @classmethod
    def _known_profile(cls, name: str | None, info: ValidationInfo) -> str | None:
        names = (info.context or {}).get("profiles")
        if name is not None and names is not None and name not in names:
            raise ValueError(f"there is no [profiles.{name}]. {suggestion(name, names, 'names')}")
        return name


class PV(_Driver):
    kind: Literal["pv"] = "pv"
    bus: Label | None = None
    sgens: Labels | None = None
    name: str | None = None
    inverter_mva: Positive | None = None
    connection: Literal["wye", "delta", "neutral"] = "wye"
    curtailable: bool = True

    @model_validator(mode="after")
    def _new_or_existing(self) -> Self:
        if self.meters is not None:
            if self.bus is not None or self.name or (self.sgens and self.meters != BY_NAME):
                raise ValueError("the table of meters says which PV systems they drive")
            return self
        if (self.bus is None) == (self.sgens is None):
            raise ValueError(
                "give either bus, to add a PV system, or sgens, to drive existing ones"
            )
        if self.bus is not None and self.rating_mw is None:
            raise ValueError("a PV system that is added needs rating_mw")
        if self.sgens is not None and (self.name or self.inverter_mva):
            raise ValueError("name and inverter_mva are for a PV system that is added with bus")
        return self


class Load(_Driver):
    kind: Literal["load"] = "load"
    loads: Labels | None = None
    buses: Labels | None = None

    @model_validator(mode="after")
    def _named_once(self) -> Self:
        if self.meters not in (None, BY_NAME) and (self.loads or self.buses):
            raise ValueError("the table of meters says which loads they drive")
        return self


class Periods(_Table):
    train: Period | None = None
    test: Period | None = None
    weekdays_only: bool = False
    step_minutes: Positive | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.train and self.test and self.train[1] >= self.test[0]:
            raise ValueError("train must end before test begins, or it would learn from the future")
        return self


class Forecast(_Table):
    method: Literal["persistence", "daily_shape"] | None = None
    errors: Literal["learned", "gaussian"] = "learned"
    loads: Literal["uncertain", "known"] = "uncertain"
    neighbours: Count | None = None
    window_days: Count | None = None
    correction: bool = True


class Limits(_Table):
    v_max_pu: Voltage = 1.05
    v_min_pu: Voltage | None = None
    buses: Labels | None = None
    line_to_line: bool = False
    max_unbalance_percent: Positive | None = None
    max_loading_percent: Positive | None = None
    loading_epsilon: Probability | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.v_min_pu is not None and self.v_min_pu >= self.v_max_pu:
            raise ValueError(f"v_min_pu must be below v_max_pu, which is {self.v_max_pu:g}")
        if self.loading_epsilon is not None and self.max_loading_percent is None:
            raise ValueError("loading_epsilon needs max_loading_percent")
        return self


class Controls(_Table):
    curtailment: Literal["fraction", "cap"] = "fraction"
    per: Literal["phase", "inverter"] = "phase"
    power_factor: Share | None = None

    @model_validator(mode="after")
    def _caps_are_per_phase(self) -> Self:
        if self.curtailment == "cap" and self.per == "inverter":
            raise ValueError('per = "inverter" needs curtailment = "fraction"')
        return self


class Battery(_Table):
    bus: Label
    power_mw: Positive
    energy_mwh: Positive
    soc_percent: Percent = 50.0


class StorageTable(_Table):
    horizon_steps: Count = 8
    charge_efficiency: Share = 0.95
    discharge_efficiency: Share = 0.95
    final_soc_percent: Percent | None = None
    absorb_error: bool = False
    wear_per_mwh: Price = 0.0
    add: tuple[Battery, ...] = ()


class Costs(_Table):
    curtailment: Price | None = None
    curtailed_energy_per_mwh: Price | None = None
    substation_per_mwh: Price | None = None
    losses_per_mwh: Price | None = None

    @model_validator(mode="after")
    def _some_cost(self) -> Self:
        if not any(self.model_dump().values()):
            raise ValueError("needs a cost above 0, or leave the table out for curtailment = 0.10")
        return self


class Classifier(_Table):
    enabled: bool = True
    features: Literal["node", "feeder"] = "node"
    weight: Positive = 10.0
    kernel: Literal["linear", "rbf", "poly"] = "linear"
    bias: Number = 0.0


class Validation(_Table):
    draws: Annotated[int, Field(strict=True, ge=0, le=10_000_000)] = 10_000
    confidence: Annotated[Probability, Field(ge=0.5)] = 0.95


class Schedule(_Table):
    """Set points are issued for ``hours`` at a time, ``notice_hours`` before the first of them."""

    hours: Annotated[Positive, Field(le=24)] = 24.0
    notice_hours: Annotated[Price, Field(le=168)] = 0.0

    @field_validator("hours")
    @classmethod
    def _divides_a_day(cls, hours: float) -> float:
        if abs(24 / hours - round(24 / hours)) > 1e-6:
            raise ValueError(f"must divide a day, as 24, 6 or 0.5, got {hours:g}")
        return hours


class EnvelopeTable(_Table):
    """The settings of `OperatingEnvelopes`. A table of values goes by the names in customers."""

    customers: Labels
    export_mw: ByCustomer
    import_mw: ByCustomer
    export_floor_mw: ByCustomer = 0.0
    import_floor_mw: ByCustomer = 0.0
    fairness: Literal["proportional", "equal", "total"] = "proportional"
    weights: ByCustomer | None = None
    pv_behind_meter: bool = True
    per: Literal["phase", "site"] = "phase"


class Settings(_Table):
    format: Literal[1] = 1
    name: str = "Study"
    description: str = ""
    epsilon: Probability = 0.02
    sweep: Annotated[tuple[Probability, ...], BeforeValidator(_listed)] = ()
    methods: Annotated[
        tuple[Method, ...], BeforeValidator(_listed), Field(min_length=1, validate_default=True)
    ] = ("deterministic", "boole", "improved_boole", "optimal")
    solver: str = "auto"
    physics: Literal["linear", "successive", "ac"] = "successive"
    time_limit_seconds: Positive | None = None
    seed: Annotated[int, Field(strict=True, ge=0)] = 0
    network: Network = Network()
    profiles: dict[str, ProfileFile] = {}
    pv: Annotated[tuple[PV, ...], BeforeValidator(_listed)] = ()
    load: Annotated[tuple[Load, ...], BeforeValidator(_listed)] = ()
    inverters: Annotated[tuple[InverterTable, ...], BeforeValidator(_listed)] = ()
    periods: Periods = Periods()
    forecast: Forecast = Forecast()
    limits: Limits = Limits()
    controls: Controls = Controls()
    storage: StorageTable | None = None
    costs: Costs = Costs(curtailment=0.10)
    classifier: Classifier = Classifier()
    validation: Validation = Validation()
    dispatch: Schedule | None = None
    envelopes: EnvelopeTable | None = None

    @field_validator("methods")
    @classmethod
    def _distinct(cls, methods: tuple[Any, ...]) -> tuple[Any, ...]:
        names = [method.name for method in methods]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"{repeated[0]} is listed twice; results go by the method's name")
        return methods

    @property
    def horizon(self) -> int:
        """The steps that each dispatch plans for."""
        return self.storage.horizon_steps if self.storage else 1

    def drivers(self) -> dict[str, PV | Load]:
        """The [[pv]] and [[load]] tables by the key that messages use, PV first."""
        return {
            **{f"pv[{number}]": pv for number, pv in enumerate(self.pv, 1)},
            **{f"load[{number}]": load for number, load in enumerate(self.load, 1)},
        }
