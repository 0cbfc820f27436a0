"""Named problems, with what release 58bcb3c made of each: python -m benchmarks.corpus

`problems.toml` gives each problem's family and parameters. The families use public names only, so
the same problems run on any release. To watch one solve:

    from benchmarks.corpus import build

    problem = build("case33")
    result = problem.solve(tee=True)
    print(problem.cost(result), problem.true_risk(result))
"""

import os
import tomllib
from importlib import import_module
from pathlib import Path

FOLDER = Path(__file__).parent
PROBLEMS = tomllib.loads((FOLDER / "problems.toml").read_text())


def reference_data():
    """The folder of public files that docs/development.md lists."""
    return Path(os.environ.get("JCC_REFERENCE_DATA", FOLDER.parents[2] / "shared" / "data"))


def needs_data(name):
    return PROBLEMS[name].get("data", False)


def family_of(name):
    """The function that builds the problem."""
    module, function = PROBLEMS[name]["family"].split(".")
    return getattr(import_module(f"{__name__}.{module}"), function)


def build(name, data=None):
    """The problem of this name, unsolved. `data` is the folder of reference data."""
    parameters = dict(PROBLEMS[name])
    del parameters["family"]
    settings = parameters.pop("solve", {})
    if needs_data(name):
        parameters["data"] = Path(data or reference_data()).resolve()
    problem = family_of(name)(**parameters)
    problem.settings |= settings
    return problem
