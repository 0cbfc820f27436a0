"""The fields of a pandapower net, and what feeder problems and generator dispatch make of each."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd

from jcc_networks.controls.control_set import FROZEN_KEY
from jcc_networks.controls.inverter_control import COLUMN
from jcc_networks.inputs import listed, optional_column
from jcc_networks.readers.fields import Fields, FieldTable, Findings, Use
from jcc_networks.readers.pandapower_internals import MODEL_OPTIONS

_modelled, _no_effect, _noted, _refused = (partial(Fields, use) for use in Use)
_BRANCHES = "line trafo trafo3w impedance"
_OPTIONS = "user_pf_options"

#: What both kinds of problem treat alike. The admittances are those that pandapower builds.
SHARED = FieldTable(
    _refused("svc ssc tcsc", "in_service", "replace FACTS devices by fixed elements", False),
    _refused(
        "*vsc* line_dc load_dc source_dc",
        "in_service",
        "take DC grids and their converters out of service",
        False,
    ),
    _no_effect("svc ssc tcsc *vsc* *_dc", "*"),
    _noted("switch", "in_ka", "switches have no rating"),
    _noted("gen sgen", "reactive_capability_curve", "min_q_mvar and max_q_mvar hold", False),
    _modelled("*", "in_service bus from_bus to_bus ?v_bus vn_*kv sn_*mva"),
    _modelled("bus gen ext_grid", "vm_pu va_degree slack min_vm_pu max_vm_pu"),
    _modelled(
        "load sgen storage gen asymmetric_*",
        "p_mw q_mvar p_?_mw q_?_mvar scaling const_?_?_percent",
    ),
    _modelled("sgen gen", "min_q_mvar max_q_mvar"),
    _modelled("storage", "soc_percent min_e_mwh max_e_mwh min_p_mw max_p_mw *efficiency*"),
    _modelled(
        "shunt ward xward motor",
        "p_mw q_mvar step max_step step_dependency_table p?_mw q?_mvar r_ohm x_ohm vm_pu "
        "pn_mech_mw loading_percent cos_phi efficiency_percent scaling",
    ),
    _modelled(
        "line trafo trafo3w",
        "length_km *_ohm_per_km c*_nf_per_km g*_us_per_km max_i_ka df parallel alpha "
        "temperature_degree_celsius vk*_percent pfe_kw i0_percent shift_*degree tap_* tap2_* "
        "leakage_*_ratio_hv max_loading_percent",
    ),
    _modelled("impedance switch", "?ft*_pu ?tf*_pu g?*_pu b?*_pu element et closed z_ohm"),
    _modelled("dcline", "p_mw loss_percent loss_mw vm_*_pu min_q_*_mvar max_q_*_mvar"),
    _modelled("net", "f_hz sn_mva *_characteristic_table"),
    _modelled(_OPTIONS, " ".join(MODEL_OPTIONS)),
    # Labels, drawings, profiles, and data for short circuits, other solvers or other options.
    _no_effect(
        "*",
        "name type std_type zone area geo coords description id_*characteristic* *_idx "
        "matpower_row origin_* folder_id pf_converged "
        "*_name uuid profile voltLvl subnet substation phys_type "
        "slack_weight curve_style current_source generator_type k rx rx_m?? kappa lrc_pu "
        "max_ik_ka s_sc_* *0x0_m?? x0x_m?? xdss_pu rdss_ohm cos_phi* pg_percent pt_percent "
        "power_station_* endtemp_degree vector_group mag0_* si0_* [rx]n_ohm oltc tdpf "
        "efficiency_n_percent",
    ),
    _no_effect(
        "net",
        f"_* res_* *version *converged std_types {_OPTIONS} measurement group *geodata profiles "
        f"loadcases output_writer *characteristic* q_capability_curve_table {FROZEN_KEY}",
    ),
    _no_effect(
        _OPTIONS,
        "algorithm recycle only_v_results numba lightsim2grid init* max_iteration tolerance_mva "
        "check_connectivity mode ac v_debug delta* copy_constraints_to_ppc use_umfpack permc_spec "
        "run_control tdpf_*",
    ),
)
FEEDER_ONLY = FieldTable(
    _refused(_OPTIONS, "enforce_p_lims distributed_slack tdpf", "remove the option", False),
    _noted("net", "poly_cost pwl_cost", "the problem's parts set the cost"),
    _noted("load storage", "controllable", "only a part can move its power", False),
    _noted("ext_grid", "min_p_mw max_p_mw min_q_mvar max_q_mvar", "the slack supplies any power"),
    _noted("gen ext_grid", "min_vm_pu max_vm_pu", "it holds vm_pu"),
    _noted(
        _BRANCHES,
        "min_angle_degree max_angle_degree emergency_rating_mva",
        "only GeneratorDispatch has such limits",
    ),
    _modelled("sgen", f"min_p_mw max_p_mw {COLUMN}"),
    _modelled("controller", "object level"),
    _modelled(
        _OPTIONS, "enforce_q_lims voltage_depend_loads calculate_voltage_angles trafo_loading"
    ),
    _no_effect("poly_cost pwl_cost controller", "*"),
    # These matter only where the power is a decision.
    _no_effect(
        "*", "controllable min_p_mw max_p_mw min_q_mvar max_q_mvar ramp_mw_per_hour q_mvar_per_mw"
    ),
)
TRANSMISSION_ONLY = FieldTable(
    _refused("controller", "in_service", "none acts here, so take it out of service", False),
    _noted("sgen", COLUMN, "no local control acts here"),
    _noted("poly_cost", "redispatch_*", "there is no earlier schedule", 0),
    _noted(_OPTIONS, "tdpf", "line temperatures are fixed", False),
    _noted(_OPTIONS, "distributed_slack", "the participation factors share the slack", False),
    _noted(_OPTIONS, "calculate_voltage_angles", "phase shifts always count", True),
    _modelled(
        "ext_grid gen sgen load storage",
        "controllable min_p_mw max_p_mw min_q_mvar max_q_mvar ramp_mw_per_hour",
    ),
    _modelled("sgen load storage", "q_mvar_per_mw"),
    _modelled("dcline", "min_p_mw max_p_mw"),
    _modelled("poly_cost pwl_cost", "et element cp?_eur* cq?_eur* points power_type"),
    _modelled(
        _BRANCHES, "min_angle_degree max_angle_degree emergency_rating_mva max_loading_percent"
    ),
    _no_effect("net", "poly_cost pwl_cost"),  # their own rows decide
    _no_effect("controller", "*"),
    _no_effect(_OPTIONS, "enforce_?_lims voltage_depend_loads trafo_loading"),
)
FEEDER = FieldTable(*FEEDER_ONLY.rows, *SHARED.rows)
TRANSMISSION = FieldTable(*TRANSMISSION_ONLY.rows, *SHARED.rows)

#: The tables of demand (1) and of generation (-1).
_POWER_TABLES = {
    **dict.fromkeys(["load", "asymmetric_load", "storage", "motor", "ward", "xward"], 1),
    **dict.fromkeys(["sgen", "asymmetric_sgen", "gen"], -1),
}
ELEMENT_TABLES = (
    *_POWER_TABLES,
    *f"bus ext_grid shunt switch dcline {_BRANCHES} controller svc ssc tcsc".split(),
    *["vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bus_dc", "line_dc", "load_dc", "source_dc"],
)


def review(net: pp.pandapowerNet, fields: FieldTable) -> Findings:
    """What the elements in service, the options and the net itself hold that is not modelled."""
    found = fields.review_settings("net", {k: x for k, x in net.items() if k not in ELEMENT_TABLES})
    found += fields.review_settings(_OPTIONS, net.user_pf_options)
    for name in (*ELEMENT_TABLES, "poly_cost", "pwl_cost"):
        if len(table := net.get(name, ())) and (columns := fields.unmodelled(name, table.columns)):
            active = optional_column(table, "in_service") != 0
            found += fields.review(name, table.loc[active, columns])
    return found


def unsupplied(net: pp.pandapowerNet, energised: pd.Index) -> Iterator[str]:
    """By how much the demand and generation that are read fall short of the net's, and where."""
    dead = net.bus.index.difference(energised)
    totals, places = {1: 0.0, -1: 0.0}, []
    for name, sign in _POWER_TABLES.items() if len(dead) else ():
        lost = net[name][net[name].in_service.astype(bool) & net[name].bus.isin(dead)]
        p_mw = lost.filter(regex=r"^p(_[abc]|s|z|n_mech)?_mw$").sum(axis=1)
        if name == "motor":
            p_mw *= lost.loading_percent / lost.efficiency_percent
        totals[sign] += p_mw @ np.nan_to_num(optional_column(lost, "scaling"), nan=1.0)
        places += [f"{name} {index} at bus {bus}" for index, bus in lost.bus.items()]
    if places:
        where = listed(places).replace("'", "")
        yield (
            f"{totals[1]:g} MW of demand and {totals[-1]:g} MW of generation are left out, as no "
            f"slack supplies their buses: {where}."
        )
