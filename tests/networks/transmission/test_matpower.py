"""A case gives pandapower MATPOWER's own equations, however the file was saved."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from pandapower.converter.matpower import to_mpc
from scipy import io

from jcc_networks import from_matpower
from jcc_networks.transmission.case_file import read_case

ODD = Path(__file__).parents[1] / "data" / "odd_case.m"
TEXT = ODD.read_text()


@pytest.fixture(scope="module")
def net():
    return from_matpower(ODD)


def edited(tmp_path, old, new):
    assert old in TEXT
    (tmp_path / "case.m").write_text(TEXT.replace(old, new))
    return tmp_path / "case.m"


def test_pandapower_solves_the_equations_of_the_file(net):
    """MATPOWER's manual, section 3.2: the tap and the shift are at the from end."""
    pp.runpp(net, numba=False)
    voltage = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    leaving = dict.fromkeys(net.bus.index, 0j)
    for start, end, r, x, b, *_, ratio, shift, status in read_case(ODD)["branch"][:, :11]:
        if status:
            inner = voltage[start] / ((ratio or 1) * np.exp(1j * np.radians(shift)))
            current = (inner - voltage[end]) / (r + 1j * x)
            leaving[start] += 100 * inner * np.conj(current + 0.5j * b * inner)
            leaving[end] += 100 * voltage[end] * np.conj(0.5j * b * voltage[end] - current)
    assert leaving[7] == pytest.approx(20 + 5j - (90 + 20j), abs=1e-5)
    assert leaving[8] == pytest.approx(15 + 2j, abs=1e-5)
    assert leaving[35] == pytest.approx(-150 - 30j - (2 - 15j) * abs(voltage[35]) ** 2, abs=1e-5)
    assert leaving[20].real == pytest.approx(60 + 30 + 8.9 - 40, abs=1e-5)


def test_elements_keep_their_numbers_names_and_states(net):
    assert net.bus.index.tolist() == [10, 20, 35, 7, 8, 99]
    assert net.bus.name[20] == "St. Mary's 50%" and not net.bus.in_service[99]
    assert net.ext_grid.matpower_row.tolist() == [2]  # the first at that bus is out of service
    assert net.gen.in_service.tolist() == [False, True, True]
    assert net.sgen.controllable.tolist() == [False, True]
    assert net.line.in_service.tolist() == [True, True, True, False, True, False]
    assert net.line.max_angle_degree.isna().tolist()[:3] == [True, False, True]
    assert net.pwl_cost.points[0] == [[0, 60, 20], [60, 120, 30]] and net.pwl_cost.cp0_eur[0] == 50
    assert net.poly_cost.cp2_eur_per_mw2.tolist() == [0, 0.01, 0, 0.05]


def assert_same_case(path):
    found, expected = read_case(path), read_case(ODD)
    for name in ("baseMVA", "bus", "gen", "branch", "gencost", "dcline", "bus_name"):
        np.testing.assert_array_equal(found[name], expected[name])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\t", ", "),
        ("0.9;\n", "0.9\n"),
        ("0.9;\n", "0.9; "),
        ("0.9;\n", "0.9; % it's [not] 1\n"),
        ("\t230\t", " ... and on\n 230 "),
        ("mpc", "case"),
        ("mpc.gen = [", "%{\nmpc.baseMVA = 1;\n%}\nmpc.gen = ["),
        ("};\n", "};\nend\n"),
        ("\t150\t30", "\t300/sqrt(4)\t30"),
        ("= 100;", "= 1;\noff = 0;\nif off\n k = find(x);\nend\nmpc.baseMVA = -2^2 + 104;"),
    ],
)
def test_other_ways_to_write_it(tmp_path, old, new):
    assert_same_case(edited(tmp_path, old, new))


def test_the_arithmetic_that_converts_units_is_done(tmp_path):
    code = """};
    [F_BUS, T_BUS, BR_R, ...
        BR_X] = idx_brch;
    Vbase = mpc.bus(1, 10) * 1e3;  % in volts
    mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / 1e8);
    define_constants;
    mpc.bus(:, QD) = mpc.bus(:, PD) .* mpc.bus(:, VM) * tan(acos(0.8)); mpc.gen(2, PMAX) = 7;
    """
    found, before = read_case(edited(tmp_path, "};\n", code)), read_case(ODD)
    np.testing.assert_allclose(found["branch"][:, 2:4], before["branch"][:, 2:4] / 529)
    np.testing.assert_allclose(found["bus"][:, 3], 0.75 * before["bus"][:, 2])
    assert found["gen"][:, 8].tolist() == [500, 7, 120, 80, 60]


def test_a_case_of_version_1(tmp_path):
    header = "function [baseMVA, bus, gen, branch, gencost, dcline, bus_name] ="
    (tmp_path / "case.m").write_text(TEXT.replace("function mpc =", header).replace("mpc.", ""))
    assert_same_case(tmp_path / "case.m")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "CASE.M").write_text("% Süd\n" + TEXT, encoding, newline="\r\n")
    assert_same_case(tmp_path / "CASE.M")


def test_a_name_in_a_legacy_code_page_is_warned_of(tmp_path):
    (tmp_path / "case.m").write_text(TEXT.replace("Mary", "Märy"), "cp1252")
    with pytest.warns(UserWarning, match="mpc.bus 2: .* save the file as UTF-8"):
        from_matpower(tmp_path / "case.m")


@pytest.mark.parametrize("name", ["mpc", "my_case", None])
def test_a_mat_file_with_a_struct_or_with_variables(tmp_path, name):
    case = read_case(ODD)
    case["bus_name"] = np.array(case["bus_name"], dtype=object)
    io.savemat(tmp_path / "case.mat", {name: case} if name else case)
    assert_same_case(tmp_path / "case.mat")


def test_a_case_that_pandapower_exported(tmp_path):
    original = pandapower.networks.case9()
    to_mpc(original, str(tmp_path / "case.mat"), init="flat", mode="opf")
    for each in (original, copy := from_matpower(tmp_path / "case.mat")):
        pp.rundcopp(each, numba=False)
    assert copy.res_cost == pytest.approx(original.res_cost)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("};\n", "};\nmpc = scale_load(2, mpc);", "line 50 .*scale_load.*savecase"),
        ("};\n", "};\nmpc.bus(0, 3) = 1;", "line 50 .*not among 1 to 6"),
        ("};\n", "};\nmpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);", "whole matrices"),
        ("};\n", "};\nif 1\n mpc.baseMVA = 1;\nend", "line 50 .*savecase"),
        ("};\n", "};\nif 0\nelse\n mpc.baseMVA = 1;\nend", "line 50 .*savecase"),
        ("\t150\t30", "\t300 / 2\t30", "line 10: bus must hold numbers, but it holds '/'"),
        ("\t150\t30", "\t150,5\t30", "line 10: this row of bus has 14"),
        ("\t150\t30", "\tNaN\t30", "bus, row 3: pd is NaN"),
        ("mpc.branch =", "mpc.lines =", "mpc.branch is missing"),
        ("mpc.dcline =", "mpc.convdc =", "convdc is not modelled.*meshed DC grids"),
        ("mpc.dcline =", "mpc.load3p =", "load3p is not modelled.*three-phase"),
        ("\t7\t20\t5", "\t6\t20\t5", "mpc.gen, row 5: no such bus"),
        ("\t8\t1\t-15", "\t7\t1\t-15", "row 5: the bus number is used twice"),
        ("4\t0\t0.05", "4\t1\t0.05", "gencost, row 5: polynomials above the second degree"),
        ("0.001\t-0.02", "0\t0", "branch, row 7: r and x are both 0"),
    ],
)
def test_what_cannot_be_represented_is_refused_by_name(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        from_matpower(edited(tmp_path, old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mpc.dcline =", "mpc.reserves.req = 60;\nmpc.dcline =", "zonal reserves"),
        ("mpc.dcline =", "mpc.hvdc =", "hvdc is not a known field"),
        ("\t0.9;", "\t0.9 0 0 0 0 7;", "column 18 is not a known field"),
        ("\t35\t1\t150", "\t35\t4\t150", "MW of demand.*load 1 at bus 35"),
    ],
)
def test_what_is_left_out_is_named(tmp_path, old, new, message):
    with pytest.warns(UserWarning, match=message):
        from_matpower(edited(tmp_path, old, new))


def test_an_island_without_a_reference_bus_gets_a_slack(tmp_path):
    (tmp_path / "case.m").write_text("""function mpc = apart
        mpc.baseMVA = 100;
        mpc.bus = [1 3 5 0 0 0 1 1 0 20 1 1.1 0.9; 2 1 7 0 0 0 1 1 0 20 1 1.1 0.9
                   3 2 0 0 0 0 1 1 0 20 1 1.1 0.9];
        mpc.gen = [1 0 0 9 -9 1 100 1 30 0; 3 0 0 9 -9 1 100 1 30 0; 3 2 0 9 -9 1.02 100 1 30 0];
        mpc.branch = [2 3 0 0.1 0 0 0 0 0 0 1; 1 2 0 0.1 0 0 0 0 0 0 0];""")
    pp.runpp(net := from_matpower(tmp_path / "case.m"), numba=False)
    np.testing.assert_allclose(net.res_ext_grid.p_mw, [5, 7 - 2], atol=1e-6)
    assert net.res_bus.vm_pu[3] == pytest.approx(1.02)
