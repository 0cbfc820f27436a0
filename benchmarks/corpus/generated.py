"""Solve ordinary feeder problems drawn at random: python -m benchmarks.corpus.generated

Each seed gives the parameters of one `feeders.ordinary`, which keeps every limit with its PV off.
The exit status is 1 after a crash, an overrun or a broken guarantee, or if too few end optimal.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.corpus import feeders, nets
from benchmarks.corpus.worker import CERTIFIED, Worker

TIME_LIMIT = 8
ALLOWED_SECONDS = 1.25 * TIME_LIMIT + 1
PROMPT_SECONDS, PROMPT_TARGET = 10, 0.97
#: Draws, times epsilon. The binomial test then finds half of the risks that are 1.3 epsilon.
VIOLATIONS = 200

#: Each parameter's values, with their relative frequencies.
CHOICES = {
    "net": {"ieee37": 2, "ieee37-3ph": 2} | dict.fromkeys(nets.PANDAPOWER, 1),
    "control": {"fractions": 1, "caps": 1},
    "reactive": {False: 3, True: 2},
    "batteries": {0: 7, 1: 2, 3: 1},
    "ratings": {False: 3, True: 2},
    "lower_limit": {False: 1, True: 2},
    "uncertain_loads": {False: 3, True: 1},
    "steps": {1: 8, 2: 2, 4: 3, 6: 2, 12: 2, 24: 3},
    "physics": {"successive": 15, "linear": 4, "ac": 1},
    "distribution": {"bounded": 13, "gaussian": 3}
    | dict.fromkeys(["student", "mixture", "discrete", "empirical"], 1),
    "sun": {0.6: 1, 0.75: 2, 0.85: 2, 0.95: 1},
    "error": {0.05: 1, 0.1: 2, 0.15: 1, 0.25: 1},
    "correlation": {0.2: 1, 0.5: 2, 0.8: 1},
    "epsilon": {0.01: 1, 0.02: 2, 0.05: 3, 0.1: 1},
    "systems": {3: 1, 6: 2, 12: 1},
    "peak_pu": {1.05: 1, 1.06: 2, 1.08: 1},
    "solver": {"auto": 7, "clarabel": 1, "highs": 1, "ipopt": 1},
}


def parameters(seed):
    """The keywords of `feeders.ordinary` for this seed, and the solver."""
    rng, chosen = np.random.default_rng(seed), {"seed": seed}
    for name, frequencies in CHOICES.items():
        weights = np.array(list(frequencies.values()))
        chosen[name] = list(frequencies)[rng.choice(len(weights), p=weights / weights.sum())]
    if chosen["physics"] == "ac":  # its equations need an NLP solver
        chosen["solver"] = "auto"
    return chosen


def build(seed):
    """The problem of this seed, unsolved and with no time limit."""
    chosen = parameters(seed)
    solver = chosen.pop("solver")
    problem = feeders.ordinary(**chosen)
    problem.settings["solver"] = solver
    return problem


def describe(seed):
    chosen = parameters(seed)
    words = [chosen[name] for name in ("net", "control")]
    words += [name for name in ("reactive", "batteries", "ratings") if chosen[name]]
    words += [f"{chosen['steps']}h", *(chosen[n] for n in ("physics", "distribution", "solver"))]
    return " ".join([*words, f"{chosen['epsilon']:.0%}"])


def line(seed, facts):
    risk = facts.get("true_risk")
    return " ".join(
        [
            f"{seed:4} {facts['status']:11} {facts.get('seconds', np.nan):6.2f} CPU-s",
            " " * 12 if risk is None else f"risk {risk:7.2%}",
            describe(seed),
            "OVERRUN " * facts["overrun"] + "BROKEN GUARANTEE " * facts.get("broken", False),
            "" if facts["status"] == "optimal" else " ".join(facts["message"].split())[:160],
        ]
    ).rstrip()


def summarise(table):
    """Print the summary, and return whether every target is met."""
    failures = {
        "Crashes": table.status == "crash",
        f"Overruns of {ALLOWED_SECONDS:g} s": table.overrun,
        "Broken guarantees": table.broken.eq(True),
    }
    prompt = (table.status == "optimal") & (table.seconds <= PROMPT_SECONDS)
    others = {"Not certified": ~table.status.isin(CERTIFIED), "Not optimal in time": ~prompt}
    statuses = ", ".join(f"{n} {status}" for status, n in table.status.value_counts().items())
    print(f"\n{len(table)} problems: {statuses}. Median {table.seconds.median():.2f} CPU-s.")
    for title, chosen in (failures | others).items():
        print(f"{title}: {chosen.sum()}", table.index[chosen].tolist() or "")
    print(f"Optimal in {PROMPT_SECONDS} CPU-s: {prompt.mean():.1%} (target {PROMPT_TARGET:.0%})")
    return prompt.mean() >= PROMPT_TARGET and not any(each.any() for each in failures.values())


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--seeds", type=int, nargs="+", help="in place of --first and --count")
    parser.add_argument("--no-risk", action="store_true", help="do not check the guarantees")
    parser.add_argument(
        "--cpu-clock", action="store_true", help="count time limits in CPU time, on a busy machine"
    )
    options = parser.parse_args(arguments)
    if options.count < 1:
        parser.error("--count must be 1 or more")
    found, violations = {}, 0 if options.no_risk else VIOLATIONS
    with Worker(options.cpu_clock) as worker:
        for seed in options.seeds or range(options.first, options.first + options.count):
            facts = worker.run(partial(build, seed), violations, time_limit=TIME_LIMIT)
            was_stopped = facts["status"] == "cutoff" and facts["stage"] == "solve"
            facts["overrun"] = was_stopped or facts.get("elapsed", 0) > ALLOWED_SECONDS
            found[seed] = facts
            print(line(seed, facts), flush=True)
    table = pd.DataFrame.from_dict(found, orient="index")
    return int(not summarise(table.reindex(columns=["status", "seconds", "overrun", "broken"])))


if __name__ == "__main__":
    raise SystemExit(main())
