"""What ratings that never bind cost envelopes, on the IEEE European LV feeder.

    python -m benchmarks.envelope_speed [--bounded]

Every second of its 55 customers takes part. Each solve has a process of its own, for its memory.
"""

import argparse
import multiprocessing
import resource
import time

import pandapower.networks as pn

import jcc_pyomo as jcc
from jcc_networks import from_pandapower


def solve(max_loading_percent, bounded):
    feeder = from_pandapower(pn.ieee_european_lv_asymmetric("on_peak_566"))
    customers = feeder.load.index[feeder.load["p_mw"] > 0][::2]
    started = time.process_time()
    problem = jcc.OperatingEnvelopes(
        feeder, customers, 0.01, 0.014, 0.05, 1.10, 0.94, max_loading_percent=max_loading_percent
    )
    envelopes = problem.solve(problem.forecast(error=0.3, bounded=bounded))
    seconds = time.process_time() - started
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    total_kw = 1000 * (envelopes.export_limit_mw.sum() + envelopes.import_limit_mw.sum())
    print(
        f"{len(problem.rows['limits'])} rows: {envelopes.status}, {total_kw:.1f} kW of limits, "
        f"{seconds:.1f} CPU-seconds, {gigabytes:.2f} GB",
        flush=True,
    )
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--bounded", action="store_true", help="demand stops at 0")
    cases = [(percent, parser.parse_args().bounded) for percent in (None, 100)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        without, with_ratings = pool.starmap(solve, cases, chunksize=1)
    print(f"With ratings it takes {with_ratings / without:.2f} times as long.")


if __name__ == "__main__":
    main()
