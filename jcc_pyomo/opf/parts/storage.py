"""Batteries over a horizon."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from jcc_pyomo import checks
from jcc_pyomo.opf.toolkit import (
    DEFAULT_GROUP,
    Builder,
    Outcomes,
    Recourse,
    Response,
    each,
    holding,
    indices,
    inputs,
    read,
    table,
    write,
)

#: The share of the power rating below which a battery counts as neither charging nor discharging.
_IDLE = 1e-5


@dataclass(frozen=True, kw_only=True)
class Storage:
    """The batteries of ``net.storage``; positive power charges them, as in pandapower.

    Each needs ``max_e_mwh``, ``soc_percent``, ``max_p_mw`` and ``min_p_mw``. The block has the
    variables ``charge_mw``, ``discharge_mw`` and ``energy_mwh`` by [step, storage], and the mutable
    parameter ``initial_mwh[storage]``. A solution that charges and discharges at once is solved
    again with each such step held to its net direction.

    Parameters
    ----------
    storages : sequence of indices or names, optional
        None is all that are in service.
    charge_efficiency, discharge_efficiency : float, mapping by storage, or "net"
        "net" takes ``efficiency_percent`` of a pandapower net, or those of an OpenDSS file.
    final_soc_percent : float or mapping by storage, optional
        The planned state at the end of the horizon. None leaves it free.
    absorb_error : bool
        Each battery also takes a share, ``share[step, storage]``, of the total forecast error of
        generation less load. Its power and energy are then random, and their limits join `group`
        as rows "power_max", "power_min", "energy_max" and "energy_min".
    wear_per_mwh : float
        A cost on the planned energy in and out. With no cost at all on it, a plan that no limit
        calls for is arbitrary.
    per : {"phase", "inverter"}
        With "inverter", the phases of a feeder's battery take equal power.
    group : str
        The joint constraint that the batteries' rows join.

    Examples
    --------
    >>> battery = Storage(final_soc_percent=50, absorb_error=True, group="battery")
    """

    name: ClassVar[str] = "storage"

    storages: Any = None
    charge_efficiency: Any = 0.95
    discharge_efficiency: Any = 0.95
    final_soc_percent: Any = None
    absorb_error: bool = False
    wear_per_mwh: float = 0.0
    per: str = "phase"
    group: str = DEFAULT_GROUP

    def build(self, block: Any, builder: Builder) -> None:
        """Add the plan, and the response to forecast errors if there is one."""
        units = self._units(builder)
        batteries = _Batteries(block, builder, units)
        if self.final_soc_percent is not None:
            block.final = pyo.Constraint(
                batteries.labels,
                rule=lambda b, s: b.energy_mwh[builder.steps[-1], s] == units.final_mwh[s],
            )
        power, energy = batteries.signals(self.absorb_error)
        if self.wear_per_mwh:
            wear = checks.number("wear_per_mwh", self.wear_per_mwh, above=0) * builder.step_hours
            for t in builder.steps:
                builder.add_cost(t, wear * (sum(batteries.charge[t]) + sum(batteries.discharge[t])))
        if inputs.per_inverter(self.per):
            batteries.tie_phases()
        builder.add_drive(units.device.to_numpy(), "p", power)
        builder.report(f"{block.local_name}.p_mw", power, batteries.labels)
        builder.report(f"{block.local_name}.energy_mwh", energy, batteries.labels)
        builder.on_forecast(batteries.release)
        builder.after_solve(batteries.hold_directions)
        builder.check(batteries.fault)
        if self.absorb_error:
            shares = Recourse(batteries.share, holding(batteries.share))
            builder.report(f"{block.local_name}.share", shares, batteries.labels)
            for kind, signal, sign, limit in (
                ("power_max", power, 1.0, units.max_p_mw),
                ("power_min", power, -1.0, units.min_p_mw),
                ("energy_max", energy, 1.0, units.max_e_mwh),
                ("energy_min", energy, -1.0, units.min_e_mwh),
            ):
                builder.add_side(self.group, kind, batteries.labels, signal, sign, limit.to_numpy())

    def _units(self, builder: Builder) -> pd.DataFrame:
        units = builder.select("storage", self.storages).copy()
        if units.empty:
            raise ValueError(
                "Storage needs at least one storage in service, got none. Add one with "
                "pandapower.create_storage."
            )
        units["min_e_mwh"] = units.min_e_mwh.fillna(0.0)
        aliases = list(zip(units.index, units["name"], strict=True))
        for name in ("charge_efficiency", "discharge_efficiency"):
            given, of_net = getattr(self, name), units[name]
            from_net = isinstance(given, str) and given == "net"
            if from_net and (unset := units.index[of_net.isna()]).size:
                raise ValueError(
                    f"{name}='net', but storage {inputs.listed(unset.tolist())} has no "
                    "efficiency_percent. Set that in the net, or give a number."
                )
            values = inputs.by_element(name, of_net if from_net else given, aliases)
            if (other := units.index[(of_net - values).abs() > 1e-9]).size:
                builder.note(
                    f"The {name} that the net gives storage {inputs.listed(other.tolist())} is "
                    f"not used. To use it, give Storage({name}='net')."
                )
            units[name] = [checks.number(name, value, 0, 1) for value in values.tolist()]
        rules = {
            "max_e_mwh above min_e_mwh": np.isfinite(units.max_e_mwh)
            & (units.max_e_mwh > units.min_e_mwh),
            "soc_percent from 0 to 100": units.soc_percent.between(0, 100),
            "max_p_mw of 0 or more (charging)": units.max_p_mw.between(0, np.inf, "left"),
            "min_p_mw of 0 or less (discharging)": units.min_p_mw.between(-np.inf, 0, "right"),
        }
        if self.final_soc_percent is not None:
            percent = inputs.by_element("final_soc_percent", self.final_soc_percent, aliases)
            units["final_mwh"] = percent / 100 * units.max_e_mwh
            rules["final_soc_percent between min_e_mwh and max_e_mwh"] = units.final_mwh.between(
                units.min_e_mwh, units.max_e_mwh
            )
        faults = [
            f"storage {inputs.listed(units.index[~kept].tolist())} needs {rule}"
            for rule, kept in rules.items()
            if not kept.all()
        ]
        if faults:
            raise ValueError("; ".join(faults) + ".")
        return units


class _Batteries:
    """The components of one `Storage` block."""

    def __init__(self, block: Any, builder: Builder, units: pd.DataFrame) -> None:
        self.block, self.builder, self.units = block, builder, units
        self.labels = labels = units.index.tolist()
        unit = units.to_dict("index")
        start = (units.soc_percent / 100 * units.max_e_mwh).to_dict()
        block.initial_mwh = pyo.Param(labels, initialize=start, mutable=True, within=pyo.Reals)
        self.share: Any = None
        self.initial = table([block.initial_mwh.values()])
        self.may_charge = builder.parameters(block, "may_charge", labels, 1.0)
        self.may_discharge = builder.parameters(block, "may_discharge", labels, 1.0)
        self.charge, self.discharge, self.energy = (
            builder.variables(block, name, labels, bounds=bounds)
            for name, bounds in (
                ("charge_mw", lambda b, t, s: (0, b.may_charge[t, s] * unit[s]["max_p_mw"])),
                ("discharge_mw", lambda b, t, s: (0, -b.may_discharge[t, s] * unit[s]["min_p_mw"])),
                ("energy_mwh", lambda b, t, s: (unit[s]["min_e_mwh"], unit[s]["max_e_mwh"])),
            )
        )
        builder.declare_safe([*self.charge.flat, *self.discharge.flat], 0)

        def balance(b: Any, t: int, s: Any) -> Any:
            before = b.energy_mwh[t - 1, s] if t else b.initial_mwh[s]
            stored = unit[s]["charge_efficiency"] * b.charge_mw[t, s]
            drawn = b.discharge_mw[t, s] / unit[s]["discharge_efficiency"]
            return b.energy_mwh[t, s] == before + builder.step_hours * (stored - drawn)

        block.balance = pyo.Constraint(builder.steps, labels, rule=balance)

    def signals(self, absorb_error: bool) -> tuple[Recourse, Recourse]:
        """The power and the energy."""
        power, energy = each(lambda c, d: c - d, self.charge, self.discharge), self.energy
        if absorb_error:
            taken = self._errors_taken()
            power = each(lambda planned, extra: planned + extra, power, taken)
            # The model stores errors without loss; the replay has the true efficiencies.
            hours = self.builder.step_hours
            energy = table(
                (planned + hours * sum(taken[: t + 1, j]) for j, planned in enumerate(row))
                for t, row in enumerate(energy)
            )
        return (
            Recourse(power, self._power, self._no_power),
            Recourse(
                energy,
                lambda: self._energy(self._power()),
                lambda: self._energy(self._no_power()),
                exact=not absorb_error,
            ),
        )

    def tie_phases(self) -> None:
        """Give each phase of a battery the power of its first phase."""
        inverters, ties = self.units.inverter.tolist(), pyo.ConstraintList()
        self.block.balanced = ties
        for cells in (self.charge, self.discharge, *([] if self.share is None else [self.share])):
            for t, j in indices(cells):
                if (first := inverters.index(inverters[j])) != j:
                    ties.add(cells[t, j] == cells[t, first])

    def _errors_taken(self) -> np.ndarray:
        builder = self.builder
        self.share = builder.variables(
            self.block, "share", self.labels, bounds=(0, 1), initialize=0
        )
        self.block.shares = pyo.Constraint(builder.steps, rule=lambda _, t: sum(self.share[t]) <= 1)
        # Each random entry's sign in generation less load.
        self.signs = np.zeros(len(builder.keys))
        for name, sign in (("sgen", 1.0), ("load", -1.0)):
            entries = builder.entry[builder.select(name, None).device.to_numpy(dtype=int)]
            self.signs[entries[entries >= 0]] = sign
        xi, width = builder.model.xi, len(builder.keys)
        totals = [
            sum(sign * xi[t * width + j] for j, sign in enumerate(self.signs.tolist()) if sign)
            for t in builder.steps
        ]
        errors = table([total - builder.at_mean(total)] for total in totals)
        return each(lambda share, error: share * error, self.share, errors)

    def _power(self) -> Response:
        planned = read(self.charge) - read(self.discharge)
        if self.share is None:
            return lambda outcomes: outcomes.repeat(planned)
        share = read(self.share)
        mean = self.builder.model.xi.distribution.mean.reshape(len(planned), -1)
        return lambda outcomes: planned + share * ((outcomes.draws - mean) @ self.signs)[..., None]

    def _no_power(self) -> Response:
        return lambda outcomes: outcomes.repeat(np.zeros(self.charge.shape))

    def _energy(self, power: Response) -> Response:
        initial = read(self.initial)
        gain, loss = self.units[["charge_efficiency", "discharge_efficiency"]].to_numpy().T

        def respond(outcomes: Outcomes) -> np.ndarray:
            p = power(outcomes)
            stored = np.where(p > 0, gain * p, p / loss)
            return initial + self.builder.step_hours * np.cumsum(stored, axis=1)

        return respond

    def release(self, law: Any) -> None:
        """Allow both directions again, for a new forecast."""
        for allowed in (self.may_charge, self.may_discharge):
            write(allowed, np.ones(allowed.shape))

    def hold_directions(self) -> bool:
        """If some step does both, hold every busy step to its net direction."""
        charge, discharge = self._loads()
        free = (read(self.may_charge) > 0) & (read(self.may_discharge) > 0)
        if not (free & (np.minimum(charge, discharge) > _IDLE)).any():
            return False
        busy = free & (np.maximum(charge, discharge) > _IDLE)
        for allowed, barred in (
            (self.may_discharge, busy & (charge >= discharge)),
            (self.may_charge, busy & (charge < discharge)),
        ):
            write(allowed[barred], np.zeros(barred.sum()))
        return True

    def fault(self) -> str:
        """Names the steps that still do both, as they can if a user has replaced the bounds."""
        both = np.argwhere(np.minimum(*self._loads()) > _IDLE)
        places = [f"storage {self.labels[j]} in step {t}" for t, j in both]
        return f"Charging and discharging at once: {inputs.listed(places)}." if places else ""

    def _loads(self) -> tuple[np.ndarray, np.ndarray]:
        rating = np.maximum((self.units.max_p_mw - self.units.min_p_mw).to_numpy(), 1e-9)
        return read(self.charge) / rating, read(self.discharge) / rating
