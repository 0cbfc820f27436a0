"""Two ways to hold back active power: a fraction of what is available, or a cap."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from jcc_pyomo.opf.toolkit import (
    Builder,
    Curtailed,
    Outcomes,
    Recourse,
    Response,
    each,
    holding,
    inputs,
    read,
    stages,
    write,
)

#: The chances that a cap cuts in, at which the expected shortfall is touched by a tangent.
_CHANCES = np.array(
    [1, 0.98, *np.linspace(0.95, 0.2, 18), *np.geomspace(0.16, 0.02, 9), 0.008, 0.002]
)
#: The draws behind the expected shortfall: as many as fit in a number of entries, within a range.
_ENTRIES, _DRAWS, _MOST_DRAWS = 500_000, 4000, 32_000
#: The share of the available power by which the shortfall may lie above its tangents.
_GAP = 1e-3
#: A cap that hardly ever cuts in keeps this much effect, so that the solver can still lower it.
_LEAST_EFFECT = 0.02
#: The last effect counts as so many draws, so that a handful of points do not swing it.
_PRIOR_DRAWS = 20
#: The relative change in a cap's effect that is worth another solve. The cost is flat near there.
_NEW_EFFECT = 0.05


@dataclass(frozen=True, kw_only=True)
class Curtailment:
    """Each sgen gives ``(1 - fraction) * available``. The fraction is the paper's alpha.

    Its block has the variable ``fraction[step, sgen]``, or ``fraction[step, inverter]``.

    Parameters
    ----------
    sgens : sequence of indices or names, optional
        None is all that are in service.
    per : {"phase", "inverter"}
        On a three-phase feeder, whether the phases of one inverter share one fraction.
    """

    name: ClassVar[str] = "curtailment"
    stage: ClassVar[int] = stages.ACTIVE_POWER

    sgens: Any = None
    per: str = "phase"

    def build(self, block: Any, builder: Builder) -> None:
        """Add the fractions, and let them set the sgens' power."""
        sgens = chosen_sgens(builder, self.sgens, "Curtailment")
        devices = sgens.device.to_numpy()
        fraction = _shared(builder, block, "fraction", sgens, self.per, bounds=(0, 1))
        builder.declare_safe(block.fraction.values(), 1)
        available = builder.uncontrolled_mw(devices)
        if self.per == "phase":
            _note_split_phases(
                builder,
                sgens,
                "is curtailed",
                "For inverters that keep their phases equal, give per='inverter'.",
            )

        def capture() -> Response:
            kept = 1 - np.minimum(np.maximum(read(fraction), 0), 1)
            return lambda outcomes: kept * outcomes.p_mw(devices)

        output = each(lambda alpha, p: (1 - alpha) * p, fraction, available)
        builder.add_drive(devices, "p", Recourse(output, capture))
        lost = each(lambda alpha, p: alpha * p, fraction, available)
        for device, alpha, mw in zip(devices.tolist(), fraction.T, lost.T, strict=True):
            builder.declare_curtailment(device, Curtailed(alpha, mw, partial(_scaled_peak, alpha)))


@dataclass(frozen=True, kw_only=True)
class Caps:
    """Each sgen gives ``min(available, cap)``, as real inverters do.

    Limits see the cap where more output would break them, and ``cap * available / most`` where
    less would, with `most` what one draw in 4,000 exceeds. The cap's effect is then scaled by
    how often it cuts in when a limit fails. The certificate comes from
    replaying the true minimum, so the distribution must be one to draw from.

    Its block has the variable ``cap_mw[step, sgen]``.

    Parameters
    ----------
    sgens : sequence of indices or names, optional
        None is all that are in service.
    """

    name: ClassVar[str] = "caps"
    stage: ClassVar[int] = stages.ACTIVE_POWER

    sgens: Any = None

    def build(self, block: Any, builder: Builder) -> None:
        """Add the caps, the bounds on the output, and the expected shortfall."""
        sgens = chosen_sgens(builder, self.sgens, "Caps")
        devices, labels = sgens.device.to_numpy(), sgens.index.tolist()
        _note_split_phases(
            builder,
            sgens,
            "is capped",
            "For inverters that keep their phases equal, use Curtailment(per='inverter').",
        )
        most, ceiling, per_most, per_mean = (
            builder.parameters(block, name, labels)
            for name in ("most_mw", "ceiling_mw", "per_most", "per_mean")
        )
        cap = builder.variables(block, "cap_mw", labels, bounds=lambda b, *i: (0, b.ceiling_mw[i]))
        shortfall = builder.variables(
            block, "shortfall_mw", labels, bounds=lambda b, *i: (0, b.most_mw[i])
        )
        # E max(available - cap, 0) is convex in the cap: the largest of these tangents.
        tails = [builder.parameters(block, f"tail_mw_{k}", labels) for k in range(len(_CHANCES))]
        block.tangents = pyo.ConstraintList()
        for chance, tail in zip(_CHANCES.tolist(), tails, strict=True):
            for lost, mean, level in zip(shortfall.flat, tail.flat, cap.flat, strict=True):
                block.tangents.add(lost >= chance * (mean - level))

        # Where more output is worse, limits see ``base + effect * cap``.
        effect = builder.parameters(block, "effect", labels, 1.0)
        base = builder.parameters(block, "base_mw", labels)

        def relinearize(outcomes: Outcomes, harm: np.ndarray) -> bool:
            old, level, weight = read(effect), read(cap), np.maximum(harm, 0)
            total, cuts_in = weight.sum(axis=0), outcomes.p_mw(devices) > level
            new = np.divide((weight * cuts_in).sum(axis=0), total, out=old.copy(), where=total > 0)
            seen = np.count_nonzero(weight, axis=0)
            new = np.maximum(old + (new - old) * seen / (seen + _PRIOR_DRAWS), _LEAST_EFFECT)
            write(base, read(base) + (old - new) * level)
            write(effect, new)
            return bool(np.sum(total * np.abs(new - old)) > _NEW_EFFECT * np.sum(total * new))

        def forecast(law: Any) -> None:
            write(effect, np.ones(effect.shape))
            write(base, np.zeros(base.shape))
            ranked = _ranked_power(builder, devices, law)
            highest = ranked[len(ranked) // _DRAWS - 1]
            for cells in (most, ceiling):
                write(cells, np.maximum(highest, 0))
            for cells, mw in ((per_most, highest), (per_mean, ranked.mean(axis=0))):
                write(cells, np.divide(1, mw, out=np.zeros_like(mw), where=mw > 1e-9))
            sums, counts = np.cumsum(ranked, axis=0), np.round(_CHANCES * len(ranked)).astype(int)
            for count, tail in zip(counts, tails, strict=True):
                write(tail, sums[count - 1] / count)

        def close_gaps() -> bool:
            """Where a cost of losses or import counts on less output, lower the cap to it."""
            if not builder.prices_power:
                return False
            means = np.array([read(tail) for tail in tails])
            wanted = np.maximum((means - read(shortfall) / _CHANCES[:, None, None]).max(axis=0), 0)
            implied = np.maximum((_CHANCES[:, None, None] * (means - read(cap))).max(axis=0), 0)
            gap = (read(shortfall) - implied > _GAP * read(most) + 1e-7) & (
                wanted < read(ceiling) - 1e-7
            )
            write(ceiling[gap], wanted[gap])
            return bool(gap.any())

        def capture() -> Response:
            level = np.maximum(read(cap), 0)
            return lambda outcomes: np.minimum(outcomes.p_mw(devices), level)

        builder.declare_safe(cap.flat, 0)
        builder.on_forecast(forecast)
        builder.after_solve(close_gaps)
        available = builder.uncontrolled_mw(devices)
        chord = each(lambda p, scale, level: scale * level * p, available, per_most, cap)
        expected = each(lambda p, lost: p - lost, available, shortfall)
        envelope = chord, each(lambda b, e, level: b + e * level, base, effect, cap)
        output = Recourse(expected, capture, None, envelope, exact=False, relinearize=relinearize)
        builder.add_drive(devices, "p", output)
        reported = Recourse(
            cap, holding(cap), lambda: lambda o: o.repeat(np.full(cap.shape, np.inf))
        )
        builder.report(f"{block.local_name}.cap_mw", reported, labels)
        share = each(lambda lost, scale: scale * lost, shortfall, per_mean)
        for j, device in enumerate(devices.tolist()):
            peak = partial(_capped_peak, cap[:, j])
            builder.declare_curtailment(device, Curtailed(share[:, j], shortfall[:, j], peak))


def chosen_sgens(builder: Builder, chosen: Any, part: str) -> pd.DataFrame:
    """The sgens in service that a control acts on; at least one."""
    sgens = builder.select("sgen", chosen)
    if sgens.empty:
        raise ValueError(
            f"{part} needs at least one sgen in service, got none. Add PV with jcc_networks.add_pv."
        )
    return sgens


def _note_split_phases(builder: Builder, sgens: pd.DataFrame, how: str, way_out: str) -> None:
    """Most three-phase inverters keep their phases equal, and the guarantee would not hold."""
    if len(split := sgens.inverter[sgens.inverter.duplicated()]):
        builder.note(f"Each phase of {inputs.listed(split, 3)} {how} by itself. {way_out}")


def _shared(
    builder: Builder, block: Any, name: str, sgens: pd.DataFrame, per: str, **settings: Any
) -> np.ndarray:
    """A table of variables by sgen, in which the phases of an inverter may share one."""
    column, labels = pd.factorize(sgens.inverter if inputs.per_inverter(per) else sgens.index)
    return builder.variables(block, name, labels.tolist(), initialize=0, **settings)[:, column]


def _scaled_peak(fraction: np.ndarray, step: int, most: Any) -> Any:
    return (1 - fraction[step]) * most


def _capped_peak(cap: np.ndarray, step: int, most: Any) -> Any:
    return cap[step]


def _ranked_power(builder: Builder, devices: np.ndarray, law: Any) -> np.ndarray:
    """Draws of the devices' available power with the law's mean, the largest first."""
    n = min(max(_ENTRIES // law.dimension, _DRAWS), _MOST_DRAWS)
    draws = law.sample(n, np.random.default_rng(np.random.SeedSequence(0, spawn_key=(1, 1))))
    draws = (draws - draws.mean(axis=0) + law.mean).reshape(n, len(builder.steps), -1)
    return -np.sort(-Outcomes(draws, builder.state, builder.entry).p_mw(devices), axis=0)
