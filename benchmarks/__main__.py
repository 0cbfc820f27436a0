"""Measure every figure in the docs again: python -m benchmarks [REFERENCE_DATA]

Each command's output is printed under the page that quotes it, and the plots in docs/figures are
replaced. Without the reference data, the commands that need it are skipped.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

COMMANDS = {
    "measurements/methods.md": [
        "-m benchmarks.reference_case",
        "-m benchmarks.optimality",
        "-m benchmarks.growth",
        "-m pytest -q -s tests/chance/test_nonlinear.py -k norm",
    ],
    "measurements/learning.md": [
        "-m benchmarks.overlap --figure docs/figures/overlap.png",
        "-m benchmarks.screening",
    ],
    "measurements/grids.md": [
        "-m benchmarks.power_flow",
        "-m benchmarks.pandapower_nets",
        "-m benchmarks.random_circuits",
        "-m benchmarks.own_ac",
        "-m pytest -q -s -W ignore tests/opf/test_physics.py tests/opf/test_three_phase.py",
        "-m benchmarks.controls DATA",
        "-m benchmarks.envelopes DATA",
        "-m benchmarks.random_envelopes",
        "-m benchmarks.envelope_speed",
        "-m benchmarks.hosting_capacity",
        "-m benchmarks.pglib_totals",
        "-m benchmarks.transmission --costs",
        "-m benchmarks.transmission",
        "-m benchmarks.transmission 118_ieee 300_ieee --methods cvar scenario",
        "-m benchmarks.transmission 1354_pegase 2383wp_k 2869_pegase --methods scenario",
        "-m benchmarks.transmission 1354_pegase --n-1 1.5",
        "-m benchmarks.transmission 118_ieee --physics successive --draws 2000",
        "-m benchmarks.transmission 300_ieee --physics successive --draws 2000 --error 0.01",
    ],
    "measurements/studies.md": [
        "-m benchmarks.backtest DATA --only builtin",
        "-m benchmarks.backtest DATA --only paper",
        "-m benchmarks.backtest DATA --only errors",
        "-m benchmarks.homes DATA --every 5",
        "-m tests.study.forecast.backtest DATA/profiles",
        "-m benchmarks.nightly",
    ],
    "measurements/corpus.md": [
        "-m benchmarks.corpus",
        "-m benchmarks.corpus.generated",
        "-m benchmarks.edits",
    ],
    "examples.md": ["-m scripts.tutorial_figures docs/examples.md"],
    "measurements/performance.md": [
        "-m benchmarks.waits",
        "-m benchmarks.speed",
        "-m benchmarks.power_flow",
        "-m benchmarks.controls DATA --only speed --draws 1000",
        "-m tests.study.profiles.large_file",
        "-m benchmarks.solvers --figure docs/figures/profiles.png",
    ],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("reference_data", nargs="?", type=Path, help="see docs/development.md")
    parser.add_argument("--page", choices=COMMANDS, help="only the figures of this page")
    options = parser.parse_args()
    data = options.reference_data and str(options.reference_data.resolve())
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if data:
        environment["JCC_REFERENCE_DATA"] = data
    failed = []
    for page in [options.page] if options.page else COMMANDS:
        for command in COMMANDS[page]:
            print(f"\n## docs/{page}: python {command}\n", flush=True)
            if "DATA" in command and not data:
                print("Skipped: it needs the reference data.")
                continue
            words = [
                sys.executable,
                *(word.replace("DATA", data or "") for word in command.split()),
            ]
            if subprocess.run(words, cwd=Path(__file__).parents[1], env=environment).returncode:
                failed.append(command)
    if failed:
        raise SystemExit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
