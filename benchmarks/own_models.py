"""AC optimal power flows as a Pyomo user writes them, and their replay in pandapower.

The models use nothing of the package but its three components. pandapower supplies their data.
"""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pyomo.environ as pyo
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import makeYbus
from scipy.sparse import csr_matrix

import jcc_pyomo as jcc

V_MAX = 1.05


def solar_feeder():
    """case33bw at a third of its load with six PV plants, and the distribution of their MW."""
    net = pandapower.networks.case33bw()
    net.load[["p_mw", "q_mvar"]] /= 3
    pp.create_sgens(net, [9, 13, 17, 24, 29, 32], p_mw=0.7)
    return net, jcc.Gaussian(net.sgen.p_mw.to_numpy(), 0.1**2 * (0.6 + 0.4 * np.eye(6)))


def distflow(net, sun, epsilon):
    """Curtail the least that keeps all voltages under their limit, in the branch flow model."""
    lines = net.line[net.line.in_service].set_index("to_bus")
    ohm = net.bus.vn_kv[0] ** 2  # on a base of 1 MVA
    r, x = (lines[f"{part}_ohm_per_km"] * lines.length_km / ohm for part in "rx")
    load, plants = net.load.set_index("bus"), dict(zip(net.sgen.bus, net.sgen.index, strict=True))
    fed = {j: lines.index[lines.from_bus == j] for j in lines.index}

    m = pyo.ConcreteModel()
    m.buses = pyo.Set(initialize=lines.index.tolist())  # each with the line that feeds it
    m.sun = jcc.RandomVector(sun)
    m.curtailed = pyo.Var(net.sgen.index.tolist(), bounds=(0, 1), initialize=0)
    m.p, m.q, m.i2 = (pyo.Var(m.buses, initialize=0) for _ in range(3))
    m.v2 = pyo.Var(net.bus.index.tolist(), initialize=1)
    m.v2[0].fix()

    def branch(m, j):
        i, k = int(lines.from_bus[j]), plants.get(j)
        solar = 0 if k is None else (1 - m.curtailed[k]) * m.sun[k]
        yield m.p[j] - r[j] * m.i2[j] == load.p_mw[j] - solar + sum(m.p[n] for n in fed[j])
        yield m.q[j] - x[j] * m.i2[j] == load.q_mvar[j] + sum(m.q[n] for n in fed[j])
        drop = 2 * (r[j] * m.p[j] + x[j] * m.q[j]) - (r[j] ** 2 + x[j] ** 2) * m.i2[j]
        yield m.v2[j] == m.v2[i] - drop
        yield m.i2[j] * m.v2[i] == m.p[j] ** 2 + m.q[j] ** 2

    m.flow = pyo.ConstraintList(rule=(row for j in lines.index for row in branch(m, j)))
    m.grid = jcc.StateEquations(m.flow, [m.p, m.q, m.i2, m.v2])
    m.limits = jcc.JointChanceConstraint(
        m.buses, rule=lambda m, j: m.v2[j] <= V_MAX**2, epsilon=epsilon
    )
    m.cost = pyo.Objective(expr=sum(0.1 * share**2 for share in m.curtailed.values()))
    return m


def feeder_violations(net, m, draws):
    """Which draws of the sun pass the voltage limit in ``runpp``."""
    net, found = copy.deepcopy(net), []
    for draw in draws:
        net.sgen["p_mw"] = draw * [1 - share.value for share in m.curtailed.values()]
        pp.runpp(net, recycle={"bus_pq": True, "trafo": False, "gen": False}, numba=False)
        found.append(net.res_bus.vm_pu.max() > V_MAX)
    return np.array(found)


class Case:
    """A net from a MATPOWER case with one unit at a bus, in per unit, and its uncertain loads."""

    def __init__(self, net, loads):
        self.net, self.loads, self.base = copy.deepcopy(net), list(loads), net.sn_mva
        net, limits = self.net, ["bus", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
        slack = pp.create_gen(net, p_mw=0, slack=True, **net.ext_grid[limits].to_dict("index")[0])
        net.poly_cost.loc[net.poly_cost.et == "ext_grid", ["et", "element"]] = "gen", slack
        net.ext_grid = net.ext_grid[:0]
        pp.runpp(solved := copy.deepcopy(net), numba=False)
        bus, branch = solved._ppc["bus"], solved._ppc["branch"]
        self.admittance, *self.end_admittances = map(csr_matrix, makeYbus(self.base, bus, branch))
        self.ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int).T
        line_mva = np.sqrt(3) * net.line.max_i_ka * net.line.from_bus.map(net.bus.vn_kv)
        self.rating = np.concatenate([line_mva, net.trafo.sn_mva]) / self.base
        self.demand = (bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]) / self.base
        self.node = solved._pd2ppc_lookups["bus"]
        self.reference = self.node[net.gen.bus[slack]]
        self.cost = net.poly_cost.set_index("element")


def ac_opf(case, demand, epsilon, rectangular=False):
    """The cheapest schedule, voltage set points and participation factors within all limits.

    The units share the imbalance, losses included. It is 0 at the mean.
    """
    net, base = case.net, case.base
    nodes, gen = range(len(net.bus)), net.gen
    unit_at = {case.node[bus]: g for g, bus in gen.bus.items()}
    limits = net.bus.set_index(case.node[net.bus.index])[["min_vm_pu", "max_vm_pu"]]

    m = pyo.ConcreteModel()
    m.units = pyo.Set(initialize=gen.index.tolist())
    m.load_mw = jcc.RandomVector(case.loads, distribution=demand)
    m.p = pyo.Var(m.units, bounds=lambda m, g: (gen.min_p_mw[g] / base, gen.max_p_mw[g] / base))
    m.share = pyo.Var(m.units, bounds=(0, 1))
    m.q, m.imbalance = pyo.Var(m.units, initialize=0), pyo.Var(initialize=0)
    m.v = pyo.Var(nodes, bounds=lambda m, i: tuple(limits.loc[i]), initialize=1)
    m.shares = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.scheduled = pyo.Constraint(expr=m.imbalance == 0)
    m.flow = pyo.ConstraintList()
    voltages, product = (_rectangular if rectangular else _polar)(m, nodes, case.reference)

    def power(i, line):
        """The active and reactive power that leaves node i through this line of admittances."""
        terms = [(y, *product(i, j)) for j, y in zip(line.indices, line.data, strict=True)]
        return (
            sum(y.real * cos + y.imag * sin for y, cos, sin in terms),
            sum(y.real * sin - y.imag * cos for y, cos, sin in terms),
        )

    output = {g: m.p[g] + m.share[g] * m.imbalance for g in m.units}
    p_in, q_in = (-case.demand.real).tolist(), (-case.demand.imag).tolist()
    for k, load in net.load.loc[case.loads].iterrows():
        error = (m.load_mw[k] - load.p_mw) / base
        p_in[case.node[load.bus]] -= error
        q_in[case.node[load.bus]] -= load.q_mvar / load.p_mw * error
    rows = {}
    for i in nodes:
        p, q = power(i, case.admittance[i])
        if (g := unit_at.get(i)) is None:
            rows["v", i] = m.v[i].lb, m.v[i], m.v[i].ub
        else:
            p, q = p - output[g], q - m.q[g]
            rows["p", g] = m.p[g].lb, output[g], m.p[g].ub
            rows["q", g] = gen.min_q_mvar[g] / base, m.q[g], gen.max_q_mvar[g] / base
            if m.p[g].lb == m.p[g].ub:  # a synchronous condenser
                del rows["p", g]
                m.share[g].fix(0)
        m.flow.add(p == p_in[i])
        m.flow.add(q == q_in[i])
    for end, ends, admittances in zip(("from", "to"), case.ends, case.end_admittances, strict=True):
        for k, i in enumerate(ends):
            p, q = power(i, admittances[k])
            rows[end, k] = p**2 + q**2 <= case.rating[k] ** 2

    free = [m.v[i] for i in nodes if i not in unit_at]
    m.grid = jcc.StateEquations(m.flow, [voltages, free, m.q, m.imbalance])
    m.limits = jcc.JointChanceConstraint(expr=rows, epsilon=epsilon)
    linear, quadratic, variance = case.cost.cp1_eur_per_mw, case.cost.cp2_eur_per_mw2, demand.cov
    squares = {g: (base * m.p[g]) ** 2 + variance.sum() * m.share[g] ** 2 for g in m.units}
    m.cost = pyo.Objective(
        expr=case.cost.cp0_eur.sum()
        + sum(linear[g] * base * m.p[g] + quadratic[g] * squares[g] for g in m.units)
    )
    return m


def _polar(m, nodes, reference):
    """The further states, and the real and imaginary part of V_i conj(V_j)."""
    m.angle = pyo.Var(nodes, initialize=0)
    m.angle[reference].fix()

    def product(i, j):
        size, angle = m.v[i] * m.v[j], m.angle[i] - m.angle[j]
        return (size, 0) if i == j else (size * pyo.cos(angle), size * pyo.sin(angle))

    return [m.angle], product


def _rectangular(m, nodes, reference):
    m.e, m.f = pyo.Var(nodes, initialize=1), pyo.Var(nodes, initialize=0)
    m.f[reference].fix()
    for i in nodes:
        m.flow.add(m.e[i] ** 2 + m.f[i] ** 2 == m.v[i] ** 2)

    def product(i, j):
        return m.e[i] * m.e[j] + m.f[i] * m.f[j], m.f[i] * m.e[j] - m.e[i] * m.f[j]

    return [m.e, m.f], product


def dispatched(case, m):
    """The net with the model's schedule, set points and participation factors."""
    net = copy.deepcopy(case.net)
    net.gen["p_mw"] = [case.base * p.value for p in m.p.values()]
    net.gen["vm_pu"] = [m.v[case.node[bus]].value for bus in net.gen.bus]
    net.gen["slack_weight"] = [max(share.value, 0) for share in m.share.values()]
    return net
