"""`validate`: the risk of whatever values a model holds."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import pyomo.environ as pyo

from jcc_pyomo import checks
from jcc_pyomo.chance.compile.audit import audit_affine
from jcc_pyomo.chance.compile.model_cache import Form, chance_constraints, form_of, model_states
from jcc_pyomo.chance.distributions import Empirical, Law, as_law, combine, is_distribution
from jcc_pyomo.chance.engine.certificates import certificate
from jcc_pyomo.chance.engine.chance_problem import VALIDATING
from jcc_pyomo.chance.truth.of_constraints import TruthOfRows, has_truth
from jcc_pyomo.risk.certificate import Certificate
from jcc_pyomo.risk.sampling import CONFIDENCE, PRECISION, Sampling


def validate(
    model: Any,
    distribution: Any = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    confidence: float = CONFIDENCE,
    precision: float = PRECISION,
) -> dict[str, Certificate]:
    """Certify the values now in the model, wherever they came from, on draws no solve has seen.

    Parameters
    ----------
    model : ConcreteModel
        The model, with its chance constraints.
    distribution : Distribution, array of shape (n, d), or mapping, optional
        What to validate under, in place of the model's own distribution. An array or an
        `Empirical` is taken whole, as samples that had no part in choosing the values. With several
        random vectors, give a mapping from their names. Labels are aligned with the vector's.
    draws : int, optional
        A fixed number of draws. By default it follows from `precision`.
    seed, confidence, precision
        As for `solve`.

    Returns
    -------
    dict of Certificate
        By the name of each chance constraint. One in a Disjunct counts if that is selected.
    """
    stream = (checks.whole_number("seed", seed, least=0), VALIDATING)
    confidence = checks.probability("confidence", confidence)
    precision = checks.probability("precision", precision)
    draws = None if draws is None else checks.whole_number("draws", draws, least=2)
    constraints = chance_constraints(model, enters=lambda disjunct: disjunct.indicator_var.value)
    for constraint in constraints:
        constraint.refuse_stale(solving=False)
    states = model_states(model, constraints)
    pairs = [(each, states.forms.get(each)) for each in constraints]
    forms = [TruthOfRows(*pair) if has_truth(*pair) else form_of(pair[0], states) for pair in pairs]
    given = _given_laws(forms, distribution)
    certificates = {}
    for number, (constraint, form) in enumerate(zip(constraints, forms, strict=True)):
        sampling = Sampling(
            (*stream, number), constraint.checked_epsilon(), confidence, precision, draws
        )
        if isinstance(form, TruthOfRows):
            certificates[constraint.name] = form.validate(model, given, sampling)
            form.audit(given)
            continue
        replaced = any(vector.name in given for vector in form.vectors)
        laws = [given.get(vector.name, vector.distribution) for vector in form.vectors]
        varying = np.array([pyo.is_potentially_variable(weight) for weight in form.weights])
        rows = form.rows(varying, combine(laws) if replaced else None)
        w, note = _weights(form), ""
        audit_affine(form, rows, w, given)
        if isinstance(law := rows.law, Empirical) and len(rows):
            unseen = all(
                v.name in given or v.distribution.knowledge != "samples" for v in form.vectors
            )
            points = law.samples if unseen else law.held_out
            found = law.risk_on(points, *rows.exposure(w), confidence)
            if not unseen:
                note = "These held-out samples also serve solve; new samples are a stricter test."
        else:
            found = rows.risk(w, sampling)
        certificates[rows.name] = certificate(rows, found, confidence, None, note)
    return certificates


def _given_laws(forms: list[Any], distribution: Any) -> dict[str, Law]:
    """The distributions to validate under, by the name of the random vector they replace."""
    vectors = {vector.name: vector for form in forms for vector in form.vectors}
    if distribution is None:
        return {}
    if not isinstance(distribution, Mapping):
        if len(vectors) != 1:
            raise ValueError(
                f"The chance constraints hold the random vectors {list(vectors)}, so distribution "
                "must be a mapping from those names."
            )
        distribution = dict.fromkeys(vectors, distribution)
    laws = {}
    for key, value in distribution.items():
        name = getattr(key, "name", key)
        if name not in vectors:
            raise ValueError(
                f"distribution names {name!r}; the random vectors are {list(vectors)}."
            )
        law = as_law(value) if is_distribution(value) else Empirical(value)
        laws[name] = vectors[name].in_own_order(law)
        if laws[name].dimension != len(vectors[name].entry_keys):
            raise ValueError(
                f"{name} has {len(vectors[name].entry_keys)} entries, but the distribution or "
                f"samples given for it have {laws[name].dimension}."
            )
    return laws


def _weights(form: Form) -> np.ndarray:
    """The states in the model may belong to other decisions, so they are solved for anew."""
    system = form.system
    with nullcontext() if system is None else system.loaded(system.nominal().states[0]):
        values = [pyo.value(weight, exception=False) for weight in form.weights]
    w = np.array(values, dtype=float)
    if not np.isfinite(w).all():
        missing = form.weights[int(np.flatnonzero(~np.isfinite(w))[0])]
        raise ValueError(
            f"{form.constraint.name} cannot be validated, as {missing} has no value. Solve the "
            "model or set its variables first."
        )
    return w
