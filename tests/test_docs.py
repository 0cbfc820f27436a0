"""The docs' code runs, their links lead somewhere, and the docstrings' examples are true."""

import doctest
import importlib.util
import os
import pkgutil
import re
import tomllib
from importlib import import_module
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot

from jcc_pyomo import bench
from jcc_pyomo.study import Study
from jcc_pyomo.study.builtin import write_starter
from jcc_pyomo.study.data import simbench_august
from scripts.pages import PAGES, ROOT, blocks, run

PACKAGES = ["jcc_pyomo", "jcc_networks", "jcc_solvers"]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"][
    "optional-dependencies"
]
CIRCUIT = """
New Circuit.lane basekv=0.4 pu=1.03
New Loadshape.day npts=4 interval=6 mult=(0.1 0.9 1 0.1)
New Line.cable bus1=sourcebus bus2=end r1=0.1 x1=0.03 r0=0.3 x0=0.1 length=1
New Load.a bus1=end.1 phases=1 kv=0.23 kw=2 daily=day
New Load.b bus1=end.2 phases=1 kv=0.23 kw=2 daily=day
New PVSystem.roof bus1=end.3 phases=1 kv=0.23 kva=5 pmpp=5 daily=day
Set VoltageBases=[0.4]
CalcVoltageBases
"""


def name(page):
    return page.relative_to(ROOT).as_posix()


def having(wanted):
    return [page for page in PAGES if any(map(wanted, blocks(page)))]


def is_fragment(block):
    return block.language == "toml" and not block.is_file


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield tmp_path
    pyplot.close("all")


@pytest.fixture
def short_commands(folder, monkeypatch):
    """A command's study has one test day of two steps, and its benchmark has one cell."""
    write_starter(folder)  # with mine.py, the files that pages take as the reader's own
    Path("mine.py").write_text("from jcc_pyomo.bench.builtin import inventory as build")
    from_file, run_bench = Study.from_file, bench.run

    def short_study(path, **changes):
        day = {"test": ["2016-08-15"] * 2, "step_minutes": 720}
        return from_file(path, **{"periods": day, "validation": {"draws": 200}} | changes)

    def short_bench(cases, methods, solvers, **settings):
        cell = [cases or ["inventory"], methods or ["boole"], list(solvers or ["highs"])[:1]]
        return run_bench(*cell, **settings | {"warmup": 0, "repetitions": 1})

    monkeypatch.setattr(Study, "from_file", short_study)
    monkeypatch.setattr("jcc_pyomo.bench.command.run", short_bench)


@pytest.mark.parametrize(
    "page", having(lambda block: block.language == "python" or block.commands), ids=name
)
def test_the_code_of_a_page_runs(page, folder, request):
    names = {"__name__": "page"}
    if any(words[0] == "jcc-pyomo" for block in blocks(page) for words in block.commands):
        request.getfixturevalue("short_commands")
    for block in blocks(page):
        run(block, names)
        assert all(names[each].ok for each in ("result", "dispatch") if each in names), block.text


@pytest.mark.parametrize("page", having(is_fragment), ids=name)
def test_the_toml_of_a_page_completes_a_study(page, folder):
    """Each fragment joins a study of two houses, whose meters are in a long table."""
    pytest.importorskip("opendssdirect")
    from jcc_networks import from_opendss

    Path("lane.dss").write_text(CIRCUIT)
    Path("meters.csv").write_text("meter,load\n4711,House 1\n4712,House 7\n")
    week = simbench_august()[:"2016-08-08"].resample("6h").mean()
    meters = [
        pd.DataFrame({"NMI": nmi, "E1": 9 * week[shape], "B1": week["PV1"]})
        for nmi, shape in (("4711", "H0-A"), ("4712", "H0-B"))
    ]
    pd.concat(meters).rename_axis("Time").to_csv("long.csv", float_format="%.3f kW")
    for block in filter(is_fragment, blocks(page)):
        feeder, fragment = from_opendss("lane.dss"), tomllib.loads(block.text)
        settings = {"methods": ["boole"], "validation": {"draws": 200}}
        if "profiles" not in fragment:
            feeder.load["name"] = feeder.load["inverter"] = ["House 1", "House 7"]
            meter = {"where": {"NMI": "4711"}}
            settings["profiles"] = {"meters": {"file": "long.csv"}}
            settings["pv"] = [meter | {"column": "B1", "sgens": "all"}]
            settings["load"] = [meter | {"column": "E1"}]
        issued = Study(settings | fragment, net=feeder).dispatch(hours=12)
        assert len(issued.table) and not issued.failed_steps, block.text


def test_every_other_block_is_text_or_a_command_that_exists():
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    for page in PAGES:
        assert page.read_text("utf-8").count("```") == 2 * len(blocks(page)), name(page)
        for block in blocks(page):
            assert block.language in ("python", "toml", "sh", "text", "math", ""), name(page)
            for path, *words in block.commands:
                program, where = Path(path).name, f"{name(page)}: {path} {words}"
                if program == "make":
                    assert words[0] in targets, where
                elif program == "pip":
                    extras = re.findall(r"\w+", "".join(re.findall(r"\[.*\]", words[-1])))
                    assert set(extras) <= set(EXTRAS), where
                elif program.startswith("python"):
                    assert words[0] == "-m" and importlib.util.find_spec(words[1]), where
                else:
                    known = program in ("jcc-pyomo", "pytest", "source")
                    assert known or os.access(ROOT / path, os.X_OK), where


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(
            r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")
        ):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {path}#{anchor}"


def test_the_table_of_contents_has_every_page():
    index = ROOT / "docs" / "index.md"
    linked = re.findall(r"\]\(([^)#]+\.md)", index.read_text("utf-8"))
    assert set(PAGES) - {index.parent / path for path in linked} == {ROOT / "README.md", index}


def modules_of(package):
    found = pkgutil.walk_packages(import_module(package).__path__, f"{package}.")
    return [import_module(package), *(import_module(module.name) for module in found)]


def test_the_api_pages_have_every_public_name():
    text = "".join(page.read_text("utf-8") for page in PAGES if page.parent.name == "api")
    shown = set(re.findall(r"\w+", "".join(re.findall(r"members: (.*)", text))))
    for module in re.findall(r"^::: (.*)$(?!\n.*members)", text, re.MULTILINE):
        shown |= set(import_module(module).__all__)
    modules = [module for package in PACKAGES for module in modules_of(package)]
    assert {name for module in modules for name in getattr(module, "__all__", ())} <= shown


@pytest.mark.parametrize("package", PACKAGES)
def test_the_examples_in_docstrings_are_true(package, folder):
    results = [doctest.testmod(module) for module in modules_of(package)]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 10
