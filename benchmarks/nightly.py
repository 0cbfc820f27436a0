"""A night's dispatch of many feeders on a local Dask cluster: python -m benchmarks.nightly [N]

One study is broken, and one of the two workers is killed on the way. Each of the other feeders
must get the files that it gets alone.
"""

import contextlib
import io
import sys
import tempfile
import threading
import time
from pathlib import Path

import pandas as pd
import psutil

from jcc_pyomo.cli import main
from tests.cluster import two_workers
from tests.study import small


def dispatch(*arguments):
    options = ["--start", "2016-08-16T11:00", "--hours", "2", "--quiet"]
    with contextlib.redirect_stdout(io.StringIO()):
        return main(["dispatch", *map(str, arguments), *options])


def kill_on_the_way(worker, out):
    while len(list(out.glob("*/dispatch.csv"))) < 3:
        time.sleep(0.05)
    psutil.Process(worker).kill()
    done = len(list(out.glob("*/dispatch.csv")))
    print(f"A worker was killed after {done} feeders.", file=sys.stderr)


def night(folder, count):
    small.write(folder)
    studies = [folder / f"feeder-{number}.toml" for number in range(count)]
    for number, study in enumerate(studies):
        study.write_text(small.TOML.replace("scale = 2", f"scale = {1 + number / count}"))
    broken = studies[1]
    broken.write_text(small.TOML.replace("profiles.csv", "lost.csv"))
    with two_workers() as (address, workers):
        out = folder / "together"
        threading.Thread(target=kill_on_the_way, args=(workers[0], out), daemon=True).start()
        status = dispatch(*studies, "--out", out, "--scheduler", address)
    statuses = pd.read_csv(out / "feeders.csv")["status"].value_counts().to_dict()
    print(f"Exit status {status}, feeders {statuses}.")
    same = 0
    for study in (study for study in studies if study != broken):
        dispatch(study, "--out", alone := folder / "alone" / study.stem)
        files = alone.glob("dispatch.*")
        same += all(f.read_bytes() == (out / study.stem / f.name).read_bytes() for f in files)
    print(f"{same} of {count - 1} have the files that they get alone.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        night(Path(temporary), int(sys.argv[1]) if len(sys.argv) > 1 else 20)
