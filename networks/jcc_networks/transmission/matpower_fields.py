"""The fields of a MATPOWER case, and what the reader makes of each."""

from __future__ import annotations

from functools import partial

from jcc_networks.readers.fields import Fields, FieldTable, Use

_modelled, _no_effect, _noted, _refused = (partial(Fields, use) for use in Use)

#: For each table, the columns that it must have, and those that it may have.
COLUMNS = {
    "bus": ("number type pd qd gs bs area vm va kv zone vmax vmin", "lam_p lam_q mu_vmax mu_vmin"),
    "gen": (
        "bus pg qg qmax qmin vg mbase status pmax pmin",
        "pc1 pc2 qc1min qc1max qc2min qc2max ramp_agc ramp_10 ramp_30 ramp_q apf "
        "mu_pmax mu_pmin mu_qmax mu_qmin",
    ),
    "branch": (
        "fbus tbus r x b rate_a rate_b rate_c ratio shift status",
        "angmin angmax pf qf pt qt mu_sf mu_st mu_angmin mu_angmax",
    ),
    "dcline": (
        "fbus tbus status pf pt qf qt vf vt pmin pmax qminf qmaxf qmint qmaxt loss0 loss1",
        "mu_pmin mu_pmax mu_qminf mu_qmaxf mu_qmint mu_qmaxt",
    ),
}
_WITHOUT = "remove it to go on without"
FIELDS = FieldTable(
    _modelled("mpc", "baseMVA bus gen branch gencost dcline dclinecost"),
    _modelled("mpc.bus", "number type pd qd gs bs va kv vmax vmin"),
    _modelled("mpc.gen", "bus pg qg qmax qmin vg mbase status pmax pmin ramp_30"),
    _modelled("mpc.branch", "fbus tbus r x b rate_a rate_c ratio shift status angmin angmax"),
    _modelled(
        "mpc.dcline", "fbus tbus status pf vf vt pmin pmax qminf qmaxf qmint qmaxt loss0 loss1"
    ),
    _noted("mpc.gen", "pc? qc?min qc?max", "a PQ capability curve gives way to qmin and qmax", 0),
    _noted("mpc.gen", "ramp_agc ramp_10 ramp_q", "only ramp_30 limits a change", 0),
    _noted("mpc.gen", "apf", "pass the factors as participation", 0),
    _noted("mpc", "reserves if softlims", "zonal reserves, interface and soft limits are left out"),
    _noted("mpc", "userfcn", "no MATLAB code is run"),
    _noted("mpc", "branch_g", "branches have no shunt conductance"),
    _refused("mpc", "*3p buslink", f"{_WITHOUT} the three-phase part"),
    _refused(
        "mpc",
        "busdc convdc branchdc dcbus dcconv dcbranch bus_dc branch_dc source_dc",
        f"{_WITHOUT} meshed DC grids",
    ),
    _refused("mpc", "A N", f"{_WITHOUT} a user's own constraints and costs"),
    _refused("mpc", "storage switch", f"{_WITHOUT} PowerModels' storage and switches"),
    _refused(
        "mpc",
        "svc tcsc ssc vsc branch_?_asym",
        f"{_WITHOUT} pandapower's FACTS devices and asymmetric branches",
    ),
    # Labels, a stored solution, and what means nothing without a field that is refused.
    _no_effect("mpc.*", "label area zone vm rate_b [pq][ft] lam_? mu_*"),
    _no_effect(
        "mpc",
        "version areas *_name gentype genfuel success et f x iterations order internal om mu var "
        "nle nli lin qdc raw l u H Cw fparm z0 zl zu freq basekVA lc",
    ),
)
