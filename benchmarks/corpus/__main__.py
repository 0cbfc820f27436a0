"""Solve the corpus, and compare it with release 58bcb3c: python -m benchmarks.corpus

A cost is compared where both solutions are certified, and the release's kept its guarantee. The
exit status is 1 after a crash, a broken guarantee, a lost certificate or a cost beyond its target.
"""

import argparse
import re
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.corpus import FOLDER, PROBLEMS, build, needs_data, reference_data
from benchmarks.corpus.problem import VIOLATIONS
from benchmarks.corpus.worker import CERTIFIED, Worker

#: `cost` is negated where it is maximised. `calls` are AC power flows or simulated draws, `seconds`
#: is CPU time, and `broken` says that a certified solution's true risk is above epsilon.
COLUMNS = [
    *("status", "cost", "epsilon", "stated_risk", "true_risk", "standard_error"),
    *("broken", "calls", "seconds"),
]
MEDIAN_TARGET, WORST_TARGET = 0.002, 0.01
#: Costs nearer to zero than this differ by the solvers' tolerances alone.
_LEAST_COST = 1e-4
_LINE = "{:28} {:12} {:12} {:>12} {:>8} {:>8} {:>8} {:>8} {:>9} {:>7} {:>6} {:>6}  {}"
_HEADINGS = "problem status release cost change epsilon stated true calls ratio CPU-s ratio"


def read(path):
    return pd.read_csv(path, index_col="name")


def table_of(facts_by_name):
    table = pd.DataFrame.from_dict(facts_by_name, orient="index").reindex(columns=COLUMNS)
    numbers = dict.fromkeys(set(COLUMNS) - {"status", "broken"}, float)
    return table.astype(numbers).assign(broken=table.broken.eq(True)).rename_axis("name")


def record(path, new):
    """Write these rows. The file keeps those that it has of other problems."""
    rows = (read(path).to_dict("index") if path.exists() else {}) | new.to_dict("index")
    table = table_of({name: rows[name] for name in PROBLEMS if name in rows})
    decimals = dict.fromkeys(["stated_risk", "true_risk", "standard_error"], 9) | {"seconds": 3}
    table.round(decimals).to_csv(path, float_format="%.9g")


def compared(table, release):
    """The table with the release's status, the relative change in cost, and ratios of effort."""
    release = release.reindex(table.index)
    was_safe = release.status.isin(CERTIFIED) & ~release.broken.eq(True)
    is_certified = table.status.isin(CERTIFIED)
    change = (table.cost - release.cost) / release.cost.abs().clip(lower=_LEAST_COST)
    return table.assign(
        release=release.status,
        lost=was_safe & ~is_certified,
        gained=is_certified & ~was_safe & release.status.notna(),
        change=change.where(was_safe & is_certified),
        calls_ratio=table.calls / release.calls.where(release.calls > 0),
        release_seconds=release.seconds,
        time_ratio=table.seconds / release.seconds,
    )


def line(row, message):
    def shown(column, form):
        return "" if pd.isna(row[column]) else format(row[column], form)

    note = "BROKEN GUARANTEE " * int(row.broken) + "LOST " * int(row.lost)
    return _LINE.format(
        row.name,
        row.status,
        "" if row.release == row.status else shown("release", ""),
        shown("cost", ".6g"),
        shown("change", "+.2%"),
        *(shown(column, ".3g") for column in ("epsilon", "stated_risk", "true_risk")),
        shown("calls", ",.0f"),
        shown("calls_ratio", ".2f"),
        shown("seconds", ".2f"),
        shown("time_ratio", ".2f"),
        note + ("" if row.status == "optimal" else " ".join(message.split())[:160]),
    ).rstrip()


def summarise(table):
    """Print the summary, and return whether every target is met."""
    failures = {
        "Certified by the release, and not now": table.lost,
        f"More than {WORST_TARGET:.0%} above the release's cost": table.change > WORST_TARGET,
        "Broken guarantees": table.broken,
        "Crashes": table.status == "crash",
    }
    others = {
        "Cut off": table.status == "cutoff",
        "No longer optimal": (table.release == "optimal") & (table.status != "optimal"),
        "Newly certified": table.gained,
    }
    statuses = ", ".join(f"{n} {status}" for status, n in table.status.value_counts().items())
    print(f"\n{len(table)} problems: {statuses}. {table.true_risk.count()} true risks measured.")
    for title, chosen in (failures | others).items():
        print(f"{title}: {chosen.sum()}", *table.index[chosen])
    if len(change := table.change.dropna()):
        print(
            f"Cost against the release, on {len(change)} problems: median {change.median():+.3%} "
            f"(target {MEDIAN_TARGET:+.1%}), from {change.min():+.2%} ({change.idxmin()}) "
            f"to {change.max():+.2%} ({change.idxmax()})"
        )
        print(
            f"CPU time {table.seconds.sum():.0f} s against {table.release_seconds.sum():.0f} s; "
            f"median ratios: time {table.time_ratio.median():.2f}, "
            f"calls {table.calls_ratio.dropna().median():.2f}"
        )
    return not (
        any(chosen.any() for chosen in failures.values()) or change.median() > MEDIAN_TARGET
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="PATTERN", help="a regex, sought in names")
    parser.add_argument(
        "--within", type=float, metavar="SECONDS", help="leave out what took the release longer"
    )
    parser.add_argument("--no-risk", action="store_true", help="do not measure the true risks")
    parser.add_argument("--record", type=Path, metavar="FILE", help="write the rows to this CSV")
    parser.add_argument("--data", type=Path, default=reference_data(), help="the reference data")
    options = parser.parse_args(arguments)
    release, found = read(FOLDER / "release.csv"), {}
    names = [name for name in PROBLEMS if re.search(options.only, name)]
    if options.within is not None:
        names = [name for name in names if release.seconds.get(name, 0) <= options.within]
    if not options.data.is_dir() and (absent := list(filter(needs_data, names))):
        print(f"Left out, as there is no reference data in {options.data}:", *absent)
        names = [name for name in names if name not in absent]
    if not names:
        parser.error(f"no problem is left for {options.only!r}; problems.toml has the names")

    print(_LINE.format(*_HEADINGS.split(), "").rstrip(), flush=True)
    with Worker() as worker:
        for name in names:
            violations = 0 if options.no_risk else VIOLATIONS
            found[name] = facts = worker.run(partial(build, name, options.data), violations)
            new = table_of({name: facts})
            print(line(compared(new, release).iloc[0], facts["message"]), flush=True)
            if options.record:
                record(options.record, new)
    return int(not summarise(compared(table_of(found), release)))


if __name__ == "__main__":
    raise SystemExit(main())
