"""Does the promise hold on measured data, and how does a study grow with its length?

    python -m benchmarks.backtest REFERENCE_DATA [--only PART] [--jobs N]

paper: the setting of Baker and Bernstein, from paper.toml. errors: learned against Gaussian
errors, replayed over a month of measured irradiance and over SimBench's June to August (which
needs the simbench package).
builtin: the two built-in studies, with their time and memory. length: those of a study ten
times as long.
"""

import argparse
import json
import runpy
import sys
import tempfile
import tomllib
from pathlib import Path

import pandas as pd

from benchmarks.study_speed import measure
from jcc_pyomo.study import Study

HERE = Path(__file__).parent
EPSILONS = (0.02, 0.05)


def paper_study(reference_data, **changes):
    settings = tomllib.loads((HERE / "paper.toml").read_text(encoding="utf-8"))
    return Study(settings | changes, folder=reference_data)


def simbench(months):
    return runpy.run_path(str(HERE.parent / "scripts" / "cut_simbench.py"))["cut"](months)


def paper(reference_data, jobs):
    print(paper_study(reference_data).run(jobs=jobs))
    print("The paper: costs 148.40, 162.63 and 156.93; classifier errors 0.19% and 4.73%.")


def errors(reference_data, jobs):
    summer = {"simbench": simbench([6, 7, 8])}
    month = {"train": ["2012-08-03", "2012-08-04"], "test": ["2012-08-05", "2012-08-31"]}
    season = {"train": ["2016-06-03", "2016-06-07"], "test": ["2016-06-08", "2016-08-31"]}
    series = {
        "Albuquerque": lambda **keys: paper_study(reference_data, periods=month, **keys),
        "SimBench": lambda **keys: Study.from_file(
            "ieee37", profiles=summer, periods=season, **keys
        ),
    }
    common = {
        "methods": ["optimal"],
        "epsilon": EPSILONS[0],
        "sweep": EPSILONS,
        "validation": {"draws": 0},
    }
    rows = []
    for name, study in series.items():
        gaussian, learned = (
            study(forecast={"errors": model, "loads": "known"}, **common)
            .run(jobs=jobs)
            .summary["sweep"]
            for model in ("gaussian", "learned")
        )
        for base, own in zip(gaussian, learned, strict=True):
            rows.append(
                {
                    "series": name,
                    "epsilon": f"{own['epsilon']:.0%}",
                    "Gaussian rate": _rate(base),
                    "learned rate": _rate(own),
                    "Gaussian MWh": round(base["curtailed_mwh"], 2),
                    "learned MWh": round(own["curtailed_mwh"], 2),
                    "ratio": round(own["curtailed_mwh"] / base["curtailed_mwh"], 3),
                    "failed steps": base["failed_steps"] + own["failed_steps"],
                }
            )
    print("Realised rate over curtailing steps (95% interval), and curtailed energy, for optimal")
    print(pd.DataFrame(rows).to_string(index=False))


def _rate(point):
    lower, upper = point["realized_violation_interval"]
    return f"{point['realized_violation_rate']:.2%} ({lower:.1%}-{upper:.1%})"


def builtin(*_):
    for name in ("ieee37", "ieee37-three-phase"):
        with tempfile.TemporaryDirectory() as folder:
            run = [sys.executable, "-m", "jcc_pyomo.cli", "run", name, "--out", folder, "--quiet"]
            print(pd.Series(measure([*run, "--jobs", "1"])).round().to_string(), flush=True)


_IN_OWN_PROCESS = """
import json, sys, pandas as pd
from jcc_pyomo.study import Study
profile = pd.read_csv(sys.argv[1], index_col=0, parse_dates=True)
study = Study.from_file("ieee37", profiles={"simbench": profile}, periods=json.loads(sys.argv[2]))
study.run(sys.argv[3])
"""


def length(*_):
    """The built-in study, and one whose training and test days are its own ten times over."""
    from jcc_pyomo.study.data import simbench_august

    august = simbench_august()
    lead, train, test = (
        august[f"2016-08-{a:02}" : f"2016-08-{b:02}"] for a, b in ((1, 2), (3, 14), (15, 23))
    )
    rows = []
    for times in (1, 10):
        profile = pd.concat([lead, *[train] * times, *[test] * times])
        profile.index = pd.date_range("2016-08-01", periods=len(profile), freq="15min", name="time")
        days = [str(day.date()) for day in profile.index[::96]]
        periods = {
            "train": [days[2], days[1 + 12 * times]],
            "test": [days[2 + 12 * times], days[-1]],
        }
        with tempfile.TemporaryDirectory() as folder:
            profile.to_csv(file := Path(folder, "profiles.csv"))
            arguments = [file, json.dumps(periods), Path(folder, "out")]
            rows.append(
                {
                    "test days": 9 * times,
                    **measure([sys.executable, "-c", _IN_OWN_PROCESS, *arguments]),
                }
            )
    table = pd.DataFrame(rows, index=["usual", "long"])
    table.loc["ratio"] = table.loc["long"] / table.loc["usual"]
    print(table.round(2).to_string())


def main():
    parts = {"paper": paper, "errors": errors, "builtin": builtin, "length": length}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("reference_data", type=Path, help="the folder that holds profiles/")
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for name in [options.only] if options.only else parts:
        parts[name](options.reference_data, options.jobs)
        print(flush=True)


if __name__ == "__main__":
    main()
