"""Every built-in solver on the quick cases: python -m benchmarks.solvers [--figure FILE]"""

import argparse
import shutil
import tempfile
from pathlib import Path

from jcc_pyomo import bench


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, help="where to save the performance profiles")
    figure = parser.parse_args(arguments).figure
    with tempfile.TemporaryDirectory() as folder:
        table = bench.run(out=folder, time_limit=20)
        if figure:
            shutil.copyfile(Path(folder, "profiles.png"), figure)
    milliseconds = (1e3 * table.seconds).map("{:,.1f}".format)
    table["cell"] = milliseconds.where(table.status == "optimal", table.status)
    wide = table.pivot(index=["case", "method"], columns="solver", values="cell")
    print(wide[table.solver.unique()].to_string())
    objectives = table[table.status == "optimal"].groupby(["case", "method"]).objective
    print("\nLargest relative difference between the solvers' objectives")
    print(((objectives.max() - objectives.min()) / objectives.mean().abs()).to_string())


if __name__ == "__main__":
    main()
