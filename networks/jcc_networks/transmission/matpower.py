"""Builds a pandapower net with the same equations, limits and costs as a MATPOWER case."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from jcc_networks.inputs import listed, refuse
from jcc_networks.readers.fields import Findings, Use
from jcc_networks.transmission.case_file import read_case
from jcc_networks.transmission.matpower_fields import COLUMNS, FIELDS

#: The rating, in MVA or kA, that stands for none; pandapower's own converter uses it too.
UNLIMITED = 99999.0

_PQ, _PV, _REFERENCE, _ISOLATED = 1, 2, 3, 4
_PIECEWISE, _POLYNOMIAL = 1, 2


def from_matpower(path: str | os.PathLike[str], *, f_hz: float = 50.0) -> Any:
    """Read a MATPOWER case as a pandapower net whose bus indices are MATPOWER's numbers.

    The first unit in service at a reference bus becomes an ``ext_grid``, a dispatchable load or a
    unit at a PQ bus a controllable ``sgen``, and every other unit a ``gen``. Negative demand
    becomes an ``sgen`` that is not controllable. Units and branches keep their row of the file,
    from 1, in ``matpower_row``. A warning names what is left out.

    Parameters
    ----------
    path : str or path
        A .m or .mat file. Plain arithmetic in it is evaluated, and other MATLAB code is refused.
    f_hz : float
        Only converts line charging to capacitance.

    Raises
    ------
    ValueError
        With all that cannot be read or represented.
    """
    import pandapower as pp

    from jcc_networks.readers.pandapower_fields import unsupplied

    path = Path(path)
    try:
        case = read_case(path)
    except ValueError as error:
        raise ValueError(f"{path.name} cannot be read: {error}.") from None
    refuse(list(_missing(case)), path.name)
    tables = {name: _table(case, name) for name in COLUMNS}
    found = _review(case, tables)
    refuse([*found.faults, *_bad_values(case, tables)], path.name)

    net = pp.create_empty_network(path.stem, f_hz, sn_mva=case["baseMVA"].item())
    bus = tables["bus"].set_index(tables["bus"].number.astype(int).to_numpy())
    bus["island"] = _islands(bus, tables["branch"])
    _add_buses(pp, net, bus)
    units = _add_units(pp, net, tables["gen"], bus)
    _add_branches(pp, net, tables["branch"])
    links = _add_dc_lines(pp, net, tables["dcline"])
    _add_costs(pp, net, _matrix(case, "gencost"), units)
    _add_costs(pp, net, _matrix(case, "dclinecost"), links)
    energised = bus.index[bus.island.isin(bus.island[net.ext_grid.bus])]
    differences = _differences(tables["gen"], tables["dcline"])
    if notes := [*unsupplied(net, energised), *found.notes, *differences]:
        warnings.warn(f"In {path.name}: {' '.join(notes)}", stacklevel=2)
    return net


def _matrix(case: dict[str, Any], name: str) -> np.ndarray:
    values = case.get(name)
    return values if isinstance(values, np.ndarray) and values.size else np.zeros((0, 0))


def _table(case: dict[str, Any], name: str) -> pd.DataFrame:
    """A table with named columns, indexed by row from 1. Optional columns default to 0."""
    columns, values = " ".join(COLUMNS[name]).split(), _matrix(case, name)
    columns += [f"column {n + 1}" for n in range(len(columns), values.shape[1])]
    table = pd.DataFrame(values, pd.RangeIndex(1, len(values) + 1))
    table = table.reindex(columns=range(len(columns)), fill_value=0.0).set_axis(columns, axis=1)
    names = case.get(f"{name}_name")
    named = isinstance(names, list) and len(names) == len(table)
    return table.assign(label=[text.strip() for text in names or ()] if named else None)


def _missing(case: dict[str, Any]) -> Iterator[str]:
    for name in ("baseMVA", "bus", "gen", "branch"):
        if not _matrix(case, name).size:
            yield f"mpc.{name} is missing or empty; every case has it"
    base = _matrix(case, "baseMVA")
    if base.size and not (base.size == 1 and 0 < base.item() < np.inf):
        yield f"mpc.baseMVA must be one positive number, got {listed(base.ravel())}"
    for name, (required, _) in COLUMNS.items():
        if 0 < (width := _matrix(case, name).shape[1]) < len(required.split()):
            yield f"mpc.{name} has {width} columns, and needs {len(required.split())}"


def _bad_values(case: dict[str, Any], tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    bus, gen, branch, dcline = tables.values()
    faults = [
        ("bus", bus.number.duplicated(), "the bus number is used twice"),
        ("bus", (bus.number % 1 != 0) | (bus.number < 0), "the bus number must be whole"),
        ("bus", ~bus.type.isin([1, 2, 3, 4]), "the bus type must be 1, 2, 3 or 4"),
        ("branch", (branch.status > 0) & (branch.r == 0) & (branch.x == 0), "r and x are both 0"),
        ("branch", (branch.ratio < 0) | (branch.rate_a < 0), "ratio or rateA is negative"),
        ("dcline", dcline.loss1 >= 1, "loss1 must be a share below 1"),
    ]
    for name, table in tables.items():
        # pandapower's own export leaves mbase empty.
        rows = {column: FIELDS.find(f"mpc.{name}", column) for column in table}
        modelled = [column for column, row in rows.items() if row and row.use is Use.MODELLED]
        needed = table[modelled].drop(columns=["mbase", "rate_c"], errors="ignore")
        faults += [(name, values.isna(), f"{column} is NaN") for column, values in needed.items()]
        ends = table[table.columns.intersection(["bus", "fbus", "tbus"])]
        faults.append((name, ~ends.isin(set(bus.number)).all(axis=1), "no such bus"))
    for name, bad, reason in faults:
        if bad.any():
            yield f"mpc.{name}, row {listed(bad.index[bad.to_numpy()])}: {reason}"
    generating = gen.bus[(gen.status > 0) & _q_per_p(gen).isna()]
    if not generating.isin(bus.number[bus.type.isin([_PV, _REFERENCE])]).any():
        yield "no unit in service is at a reference or PV bus, so there is no slack"
    yield from _bad_costs("gencost", _matrix(case, "gencost"), len(gen))
    yield from _bad_costs("dclinecost", _matrix(case, "dclinecost"), len(dcline))


def _bad_costs(name: str, costs: np.ndarray, units: int) -> Iterator[str]:
    if len(costs) not in (0, units, 2 * units) or 0 < costs.shape[1] < 4:
        yield f"mpc.{name} must have {units} or {2 * units} rows of costs, got shape {costs.shape}"
        return
    faults: dict[str, list[int]] = {}
    for row, cost in enumerate(costs, start=1):
        model, numbers = cost[0], cost[4:]
        used = cost[3] * (2 if model == _PIECEWISE else 1)
        if model not in (_PIECEWISE, _POLYNOMIAL):
            reason = "the cost model must be 1 or 2"
        elif not (0 <= used <= len(numbers) and np.isfinite(numbers[: int(used)]).all()):
            reason = "it lacks some of the numbers that its fourth column counts"
        elif model == _POLYNOMIAL and numbers[: int(used)][:-3].any():
            reason = "polynomials above the second degree cannot be represented"
        elif model == _PIECEWISE and (used < 4 or np.diff(numbers[: int(used) : 2]).min() <= 0):
            reason = "a piecewise-linear cost needs two or more points of rising power"
        else:
            continue
        faults.setdefault(reason, []).append(row)
    yield from (f"mpc.{name}, row {listed(rows)}: {reason}" for reason, rows in faults.items())


def _review(case: dict[str, Any], tables: dict[str, pd.DataFrame]) -> Findings:
    filled = {name.partition(".")[0]: x for name, x in case.items() if np.size(x)}
    found = FIELDS.review_settings("mpc", filled)
    for name, table in tables.items():
        active = table[table.status > 0] if "status" in table else table
        found += FIELDS.review(f"mpc.{name}", active, dict.fromkeys(table.columns, 0))
        if garbled := [row for row, text in table.label.items() if text and "\ufffd" in text]:
            found.notes.append(
                f"mpc.{name} {listed(garbled)}: the name has lost letters; save the file as UTF-8."
            )
    return found


def _differences(gen: pd.DataFrame, dcline: pd.DataFrame) -> Iterator[str]:
    """Where MATPOWER itself does something else."""
    unclear = (gen.status > 0) & (gen.pmin < 0) & (gen.pmax == 0) & _q_per_p(gen).isna()
    if unclear.any():
        yield (
            f"mpc.gen {listed(gen.index[unclear])}: the reactive power is free; a dispatchable "
            "load keeps its power factor only if qmin or qmax is 0."
        )
    backward = (dcline.status > 0) & (dcline.loss1 != 0) & ((dcline.pmin < 0) | (dcline.pf < 0))
    if backward.any():
        yield (
            f"mpc.dcline {listed(dcline.index[backward])}: a flow backward has losses too, where "
            "MATPOWER's formula makes them a gain."
        )


def _q_per_p(gen: pd.DataFrame) -> pd.Series:
    """The Mvar per MW of each dispatchable load, as MATPOWER defines it. NaN for other units."""
    is_load = (gen.pmin < 0) & (gen.pmax == 0) & ((gen.qmin == 0) | (gen.qmax == 0))
    return ((gen.qmin + gen.qmax) / gen.pmin).where(is_load)


def _islands(bus: pd.DataFrame, branch: pd.DataFrame) -> pd.Series:
    """A number for each bus, which those that branches in service connect share."""
    live = bus.index[bus.type != _ISOLATED]
    closed = branch[(branch.status > 0) & branch.fbus.isin(live) & branch.tbus.isin(live)]
    ends = [bus.index.get_indexer(closed[end]) for end in ("fbus", "tbus")]
    links = sparse.coo_array((np.ones(len(closed)), ends), shape=(len(bus), len(bus)))
    return pd.Series(csgraph.connected_components(links, directed=False)[1], bus.index)


def _add_buses(pp: Any, net: Any, bus: pd.DataFrame) -> None:
    pp.create_buses(
        net,
        len(bus),
        # Many cases are in per unit only, and any base voltage gives them the same equations.
        vn_kv=bus.kv.where(bus.kv > 0, 1.0).to_numpy(),
        index=bus.index.to_numpy(),
        name=[label or str(number) for number, label in bus.label.items()],
        zone=bus.zone.to_numpy(),
        in_service=(bus.type != _ISOLATED).to_numpy(),
        max_vm_pu=bus.vmax.to_numpy(),
        min_vm_pu=bus.vmin.to_numpy(),
    )
    net.bus["area"] = bus.area
    load, sgen = bus[(bus.pd > 0) | ((bus.pd == 0) & (bus.qd != 0))], bus[bus.pd < 0]
    _create(pp.create_loads, net, buses=load.index, p_mw=load.pd, q_mvar=load.qd)
    _create(pp.create_sgens, net, buses=sgen.index, p_mw=-sgen.pd, q_mvar=-sgen.qd)
    net.load["controllable"] = net.sgen["controllable"] = False
    shunt = bus[(bus.gs != 0) | (bus.bs != 0)]
    _create(pp.create_shunts, net, buses=shunt.index, p_mw=shunt.gs, q_mvar=-shunt.bs)


def _create(create: Any, net: Any, **columns: Any) -> list[int]:
    """Call one of pandapower's functions for many elements, which would align Series by index."""
    arrays = {name: np.asarray(x) if np.ndim(x) else x for name, x in columns.items()}
    return list(create(net, **arrays)) if len(next(iter(arrays.values()))) else []


def _add_units(pp: Any, net: Any, gen: pd.DataFrame, bus: pd.DataFrame) -> list[tuple[str, int]]:
    """Returns the (table, index) of each row of the file."""
    at, running, q_per_p = gen.bus.astype(int), gen.status > 0, _q_per_p(gen)
    kind = at.map(bus.type).mask(q_per_p.notna(), _PQ)
    holding = running & kind.isin([_PV, _REFERENCE])
    first = holding & ~at.where(holding).duplicated()
    slack, island = first & (kind == _REFERENCE), at.map(bus.island)
    # Without a reference, MATPOWER takes the first PV bus. Here each island does.
    candidates = at[first & ~island.isin(island[slack])].map(bus.index.get_loc)
    slack[candidates.groupby(island).idxmin()] = True
    # The units of a bus hold one voltage: in MATPOWER, that of the last.
    vm_pu = at.map(gen.vg[holding].groupby(at).last()).fillna(gen.vg)
    shared = pd.DataFrame(
        {
            "name": gen.label,
            "in_service": running,
            "controllable": True,
            "min_p_mw": gen.pmin,
            "max_p_mw": gen.pmax,
            "min_q_mvar": gen.qmin,
            "max_q_mvar": gen.qmax,
            "ramp_mw_per_hour": (2 * gen.ramp_30).where(gen.ramp_30 > 0),
            "matpower_row": gen.index,
        }
    )
    units = {}
    for row in gen.index[slack]:
        settings = shared.loc[row].to_dict() | {"va_degree": bus.va[at[row]]}
        units[row] = "ext_grid", pp.create_ext_grid(net, at[row], vm_pu[row], **settings)
    shared = shared.assign(p_mw=gen.pg, sn_mva=gen.mbase.where(gen.mbase > 0))
    for table, chosen, own in (
        ("gen", ~slack & (kind != _PQ), {"vm_pu": vm_pu}),
        ("sgen", kind == _PQ, {"q_mvar": gen.qg, "q_mvar_per_mw": q_per_p}),
    ):
        columns = shared.assign(**own)[chosen]
        made = _create(getattr(pp, f"create_{table}s"), net, buses=at[chosen], **columns)
        units |= {row: (table, index) for row, index in zip(columns.index, made, strict=True)}
    return [units[row] for row in gen.index]


def _add_branches(pp: Any, net: Any, branch: pd.DataFrame) -> None:
    start, end = branch.fbus.astype(int), branch.tbus.astype(int)
    no_angle_limit = (branch.angmin == 0) & (branch.angmax == 0)
    branch = branch.assign(
        from_bus=start,
        to_bus=end,
        from_kv=start.map(net.bus.vn_kv),
        to_kv=end.map(net.bus.vn_kv),
        ratio=branch.ratio.where(branch.ratio != 0, 1.0),
        rate_a=branch.rate_a.where(branch.rate_a.between(0, np.inf, "neither")),
    )
    shared = pd.DataFrame(
        {
            "name": branch.label,
            "in_service": branch.status > 0,
            "max_loading_percent": 100.0,
            "emergency_rating_mva": branch.rate_c.where(branch.rate_c > 0),
            "min_angle_degree": branch.angmin.mask(no_angle_limit | (branch.angmin <= -360)),
            "max_angle_degree": branch.angmax.mask(no_angle_limit | (branch.angmax >= 360)),
            "matpower_row": branch.index,
        }
    )
    plain = (branch.ratio == 1) & (branch["shift"] == 0) & (branch.from_kv == branch.to_kv)
    _add_lines(pp, net, branch[plain], shared[plain])
    _add_transformers(pp, net, branch[~plain], shared[~plain])


def _add_lines(pp: Any, net: Any, line: pd.DataFrame, shared: pd.DataFrame) -> None:
    ohm = line.to_kv**2 / net.sn_mva
    _create(
        pp.create_lines_from_parameters,
        net,
        from_buses=line.from_bus,
        to_buses=line.to_bus,
        length_km=1.0,
        r_ohm_per_km=line.r * ohm,
        x_ohm_per_km=line.x * ohm,
        c_nf_per_km=1e9 * line.b / ohm / (2 * np.pi * net.f_hz),
        max_i_ka=(line.rate_a / line.to_kv / np.sqrt(3)).fillna(UNLIMITED),
        **shared,
    )


def _add_transformers(pp: Any, net: Any, trafo: pd.DataFrame, shared: pd.DataFrame) -> None:
    """The "hv" side is the from bus whatever its voltage, as that is where MATPOWER's tap is."""
    rating = trafo.rate_a.fillna(UNLIMITED)
    percent = 100 * rating / net.sn_mva
    _create(
        pp.create_transformers_from_parameters,
        net,
        hv_buses=trafo.from_bus,
        lv_buses=trafo.to_bus,
        sn_mva=rating,
        vn_hv_kv=trafo.from_kv,
        vn_lv_kv=trafo.to_kv,
        vkr_percent=trafo.r * percent,
        vk_percent=np.copysign(np.hypot(trafo.r, trafo.x), trafo.x) * percent,
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=trafo["shift"],
        tap_side="hv",
        tap_changer_type="Ratio",
        tap_neutral=0,
        tap_pos=np.sign(trafo.ratio - 1),
        tap_step_percent=100 * (trafo.ratio - 1).abs(),
        **shared,
    )
    # pandapower's transformers cannot charge, so shunts at their ends do it for them.
    live = trafo.from_bus.map(net.bus.in_service) & trafo.to_bus.map(net.bus.in_service)
    trafo = trafo[(trafo.b != 0) & (trafo.status > 0) & live]
    for buses, ratio in ((trafo.from_bus, trafo.ratio), (trafo.to_bus, 1.0)):
        q_mvar = -trafo.b / 2 / ratio**2 * net.sn_mva
        names = [f"charging of branch {row}" for row in trafo.index]
        _create(pp.create_shunts, net, buses=buses, q_mvar=q_mvar, name=names)


def _add_dc_lines(pp: Any, net: Any, dcline: pd.DataFrame) -> list[tuple[str, int]]:
    """The converters hold the voltage of any unit at their bus, which pandapower requires."""
    units = pd.concat([net.ext_grid, net.gen] if len(net.gen) else [net.ext_grid])
    vm_pu = units[units.in_service].set_index("bus").vm_pu.to_dict()
    for link in dcline.itertuples():
        # Backward, pandapower's schedule is what the to end sends, and MATPOWER's what arrives.
        p_mw = link.pf if link.pf >= 0 else (link.pf - link.loss0) / (1 - link.loss1)
        pp.create_dcline(
            net,
            int(link.fbus),
            int(link.tbus),
            # pandapower takes a schedule of exactly 0 for one in reverse.
            p_mw=p_mw or np.finfo(float).tiny,
            loss_percent=100 * link.loss1,
            loss_mw=link.loss0,
            vm_from_pu=vm_pu.setdefault(int(link.fbus), link.vf),
            vm_to_pu=vm_pu.setdefault(int(link.tbus), link.vt),
            min_p_mw=link.pmin,
            max_p_mw=link.pmax,
            min_q_from_mvar=link.qminf,
            max_q_from_mvar=link.qmaxf,
            min_q_to_mvar=link.qmint,
            max_q_to_mvar=link.qmaxt,
            in_service=link.status > 0,
            matpower_row=link.Index,
        )
    return [("dcline", index) for index in net.dcline.index]


def _add_costs(pp: Any, net: Any, costs: np.ndarray, units: list[tuple[str, int]]) -> None:
    """A second block of rows, if there is one, prices reactive power."""
    polynomials: dict[tuple[str, int], dict[str, float]] = {}
    for row, cost in enumerate(costs):
        (table, index), count = units[row % len(units)], int(cost[3])
        power, unit = ("p", "mw") if row < len(units) else ("q", "mvar")
        if cost[0] == _POLYNOMIAL:
            names = [f"c{power}0_eur", f"c{power}1_eur_per_{unit}", f"c{power}2_eur_per_{unit}2"]
            terms = zip(names, cost[4 : 4 + count][::-1], strict=False)
            polynomials.setdefault((table, index), {}).update(terms)
            continue
        points = cost[4 : 4 + 2 * count].reshape(count, 2).tolist()
        pieces = [[x0, x1, (y1 - y0) / (x1 - x0)] for (x0, y0), (x1, y1) in pairwise(points)]
        # pandapower's first piece passes through the origin; cp0_eur holds the rest.
        constant = points[0][1] - points[0][0] * pieces[0][2]
        pp.create_pwl_cost(net, index, table, pieces, power, check=False, cp0_eur=constant)
    if polynomials:
        terms_by_unit = pd.DataFrame(polynomials.values())
        tables, indices = zip(*polynomials, strict=True)
        columns = {"cp1_eur_per_mw": 0.0, **terms_by_unit.fillna(0.0)}
        _create(pp.create_poly_costs, net, elements=indices, et=tables, check=False, **columns)
