"""Voltage magnitudes as a linear function of the injections: v = R p + B q + a."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from jcc_networks.circuit import INJECTION_SIGNS
from jcc_networks.feeder import port_label
from jcc_networks.grid import Grid
from jcc_networks.inputs import as_list, check_number, listed
from jcc_networks.load_flow.equations import incidence_matrix
from jcc_networks.load_flow.operating_point import OperatingPoint
from jcc_networks.selection import find_nodes


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel:
    """The model ``v = R @ p + B @ q + a``, from `linearize` or `fit_linear_model`.

    ``p`` and ``q`` are net injections at nominal voltage: generation less demand, as
    delivered. Shunts belong to the network, and taps stay where they are.
    On a feeder, a column "741.2" is an injection from that node to ground, and
    "741.1.2" one between two nodes.

    Attributes
    ----------
    R, B : DataFrame
        In pu per MW and per Mvar; a row for each voltage and a column for each injection.
    a : Series
        In pu. It holds the effect of the injections that have no column.
    """

    R: pd.DataFrame
    B: pd.DataFrame
    a: pd.Series

    def __repr__(self) -> str:
        return f"<LinearModel: {self.R.shape[0]} voltages, {self.R.shape[1]} injections>"

    def predict(self, p_mw: Any, q_mvar: Any) -> Any:
        """The voltages in pu: a Series for one state, a DataFrame for a state in each row.

        pandas objects are matched to the injections by label, arrays by position.
        """
        p, q = self._aligned("p_mw", p_mw), self._aligned("q_mvar", q_mvar)
        values = p @ self.R.to_numpy().T + q @ self.B.to_numpy().T + self.a.to_numpy()
        if values.ndim == 1:
            return pd.Series(values, index=self.a.index, name="vm_pu")
        index = p_mw.index if isinstance(p_mw, pd.DataFrame) else None
        return pd.DataFrame(values, index=index, columns=self.a.index)

    def error(self, net: Any) -> pd.Series:
        """The model's voltages less those of the AC power flow, in pu, at the state in ``net``."""
        grid = _as_grid(net)
        labels, _ = _injection_ports(grid, self.R.columns)
        power = _net_injections(grid).reindex(labels, fill_value=0).to_numpy()
        exact = grid.value(grid.voltages(self.a.index))
        return (self.predict(power.real, power.imag) - exact).rename("error_pu")

    def _aligned(self, name: str, given: Any) -> np.ndarray:
        columns = self.R.columns
        if isinstance(given, pd.Series | pd.DataFrame):
            if len(missing := columns.difference(given.axes[-1])):
                raise ValueError(f"{name} lacks the injections {listed(missing)}.")
            given = given.reindex(columns, axis=given.ndim - 1)
        values = np.asarray(given, dtype=float)
        if values.ndim not in (1, 2) or values.shape[-1] != len(columns):
            raise ValueError(f"{name} needs {len(columns)} values a state; got {values.shape}.")
        return values


def linearize(
    net: Any,
    buses: Any = None,
    injections: Any = None,
    *,
    method: Literal["operating_point", "no_load"] = "operating_point",
) -> LinearModel:
    """Linearise the voltage magnitudes of a network, from one sparse factorisation.

    Parameters
    ----------
    net : pandapowerNet, Feeder or Grid
        The network, in the state to linearise at.
    buses, injections : indices or names, optional
        The rows and the columns. By default every energised bus but the slack; on a feeder the
        columns also include each pair of nodes that has a device between them.
    method : {"operating_point", "no_load"}
        The tangent at the state in ``net``, which is exact there, or the tangent at the state
        without any injection, which does not depend on the set points.

    Examples
    --------
    >>> from jcc_networks import ieee37, linearize
    >>> print(f"{linearize(ieee37(), ['741'], ['741']).R.iloc[0, 0]:.5f}")
    0.03188
    """
    if method not in ("operating_point", "no_load"):
        raise ValueError(
            f"method must be 'operating_point' or 'no_load'; got {method!r}. "
            "For a regression on measurements, use fit_linear_model."
        )
    grid = _as_grid(net)
    point, system = grid.state.point, grid.state.point.system
    if method == "no_load":
        point = point.moved(np.zeros_like(point.power))
    voltages = grid.voltages(buses)
    labels, incidence = _injection_ports(grid, injections)
    gradient = voltages.gradient(system.voltage(point.x))
    on_p, on_q = _factors(grid, point, incidence)
    by_p = point.jacobian.between(gradient, system.injection_slope(point.x, incidence, on_p))
    by_q = point.jacobian.between(gradient, system.injection_slope(point.x, incidence, 1j * on_q))

    step = grid.state.point.power - point.power
    factors = point.port_factors
    moved = step.real * factors[0] + 1j * step.imag * factors[1]
    currents = system.injection_slope(point.x, system.equations.incidence, moved)
    present = np.abs(voltages.matrix @ system.voltage(point.x))
    present += point.jacobian.between(gradient, currents).sum(axis=1)
    power = _net_injections(grid).reindex(labels, fill_value=0).to_numpy()
    return LinearModel(
        R=pd.DataFrame(by_p, index=voltages.labels, columns=labels),
        B=pd.DataFrame(by_q, index=voltages.labels, columns=labels),
        a=pd.Series(present - by_p @ power.real - by_q @ power.imag, index=voltages.labels),
    )


def fit_linear_model(
    p_mw: pd.DataFrame, q_mvar: pd.DataFrame, vm_pu: pd.DataFrame, *, ridge: float = 0.0
) -> LinearModel:
    """Fit the linear model to measurements by least squares; it needs no network data.

    Injections that always move together, such as P and Q at a fixed power factor, cannot be told
    apart. The fit then has the smallest coefficients, and holds only for states like the measured.

    Parameters
    ----------
    p_mw, q_mvar : DataFrame
        Net injections, a row for each measurement and a column for each bus or node.
    vm_pu : DataFrame
        The voltages in the same rows.
    ridge : float
        The weight of the squared coefficients beside the mean squared error, in MW squared.

    Examples
    --------
    >>> import pandas as pd
    >>> p, q = pd.DataFrame({7: [0.0, 1.0, 0.0]}), pd.DataFrame({7: [0.0, 0.0, 1.0]})
    >>> print(fit_linear_model(p, q, 1 + 0.03 * p + 0.01 * q).R.loc[7, 7].round(6))
    0.03
    """
    check_number("ridge", ridge)
    for name, table in {"p_mw": p_mw, "q_mvar": q_mvar, "vm_pu": vm_pu}.items():
        if not isinstance(table, pd.DataFrame):
            raise TypeError(f"{name} must be a DataFrame; got {type(table).__name__}.")
        if not table.index.equals(p_mw.index):
            raise ValueError(f"{name} must have the same rows as p_mw, in the same order.")
        if (bad := ~np.isfinite(table.to_numpy(float)).all(axis=1)).any():
            raise ValueError(f"{name} is not finite in the rows {listed(table.index[bad])}.")
    if len(odd := p_mw.columns.symmetric_difference(q_mvar.columns)):
        raise ValueError(f"p_mw and q_mvar must have the same columns; only one has {listed(odd)}.")
    inputs = np.hstack([p_mw.to_numpy(float), q_mvar[p_mw.columns].to_numpy(float)])
    count = len(inputs)
    needed = 2 if ridge or not count else np.count_nonzero(np.ptp(inputs, axis=0)) + 1
    if count < max(needed, 2):
        raise ValueError(
            f"The fit needs at least {max(needed, 2)} measurements; got {count}. "
            "Give more, choose fewer injections, or set ridge."
        )
    mean, outputs = inputs.mean(axis=0), vm_pu.to_numpy(float)
    left, singular, right = np.linalg.svd(inputs - mean, full_matrices=False)
    kept = singular > 1e-10 * np.linalg.norm(inputs)
    gain = singular[kept] / (singular[kept] ** 2 + ridge * count)
    slopes = ((outputs - outputs.mean(axis=0)).T @ left[:, kept] * gain) @ right[kept]
    by_p, by_q = (pd.DataFrame(part, vm_pu.columns, p_mw.columns) for part in np.hsplit(slopes, 2))
    return LinearModel(by_p, by_q, pd.Series(outputs.mean(axis=0) - slopes @ mean, vm_pu.columns))


def _as_grid(net: Any) -> Grid:
    return net if isinstance(net, Grid) else Grid(net)


def _between(bus: str, phase: int, to_phase: int) -> str:
    """The one label of a port, whichever way round a device is connected to it."""
    backwards = to_phase > 0 and phase == to_phase % 3 + 1 and to_phase <= 3
    return port_label(bus, to_phase, phase) if backwards else port_label(bus, phase, to_phase)


def _net_injections(grid: Grid) -> pd.Series:
    """The complex power by bus or port. What is no device goes to the first of fused buses."""
    circuit, labels, powers = grid.circuit, [], []
    for name, table in circuit.devices.items():
        live = table[table["in_service"]]
        powers += list(INJECTION_SIGNS[name] * grid.state.delivered[live["device"]])
        if grid.three_phase:
            to_phase = getattr(circuit.source, name)["to_phase"][table["in_service"]]
            labels += list(map(_between, live["bus"], live["phase"], to_phase))
        else:
            labels += list(live["bus"])
    first = grid.nodes["position"].drop_duplicates()
    labels += list(first.index)
    powers += list((grid.equations.incidence.T @ grid.equations.fixed_power)[first])
    return pd.Series(powers, index=labels, dtype=complex).groupby(level=0, sort=False).sum()


def _injection_ports(grid: Grid, injections: Any) -> tuple[list[Any], sparse.csr_array]:
    """The labels of the chosen injections, and the rows that give the voltages across them."""
    circuit, count = grid.circuit, len(grid.voltage)
    pairs: list[str] = []
    if grid.three_phase:
        wanted = _net_injections(grid).index if injections is None else as_list(injections)
        pairs = [label for label in wanted if str(label).count(".") == 2]
        if injections is not None:
            injections = [label for label in wanted if label not in pairs]
    nodes = find_nodes(circuit, injections)
    ends = {label: (place, -1) for label, place in nodes["position"].items()}
    for pair in pairs:
        bus, *phases = pair.split(".")
        both = find_nodes(circuit, [f"{bus}.{phase}" for phase in phases])
        ends[_between(both["bus"].iloc[0], *both["phase"])] = tuple(both["position"])
    plus, minus = np.array(list(ends.values()), dtype=int).reshape(-1, 2).T
    return list(ends), incidence_matrix(plus, minus, count)


def _factors(grid: Grid, point: OperatingPoint, incidence: sparse.csr_array) -> np.ndarray:
    """What a unit of P and of Q injects: pandapower scales all of a bus like its loads."""
    if grid.three_phase:
        return np.ones((2, incidence.shape[0]))
    return 1 + (incidence @ (grid.equations.incidence.T @ (point.port_factors - 1).T)).T
