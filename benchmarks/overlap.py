"""Time the overlap's histogram against enumerating the intersections.

    python -m benchmarks.overlap [--figure docs/figures/overlap.png]

Every contender starts from the same boolean (draws, rows) array and returns every S_k.
"""

import argparse
import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jcc_pyomo import bench
from jcc_pyomo.risk.overlap import estimate_overlap

DRAWS = 10_000


def histogram(violations: np.ndarray) -> np.ndarray:
    found = estimate_overlap(violations)
    _ = found.bounds
    return found.sums


def overlap_only(violations: np.ndarray) -> float:
    return estimate_overlap(violations).overlap


def enumeration(violations: np.ndarray) -> np.ndarray:
    """Each intersection in turn, vectorised over the draws, which lie together in memory."""
    by_row = np.ascontiguousarray(violations.T)
    counts = [len(violations)]
    for order in range(1, len(by_row) + 1):
        subsets = itertools.combinations(range(len(by_row)), order)
        counts.append(sum(np.count_nonzero(by_row[list(rows)].all(axis=0)) for rows in subsets))
    return np.array(counts) / len(violations)


def packed_enumeration(violations: np.ndarray) -> np.ndarray:
    """All intersections at once, 64 draws to a word, each built from a smaller one."""
    packed = np.packbits(np.ascontiguousarray(violations.T), axis=1)
    words = np.pad(packed, [(0, 0), (0, -packed.shape[1] % 8)]).view(np.uint64)
    table = np.empty((2 ** len(words), words.shape[1]), dtype=np.uint64)
    table[0] = ~np.uint64(0)
    for row, bits in enumerate(words):
        np.bitwise_and(table[: 2**row], bits, out=table[2**row : 2 ** (row + 1)])
    counts = np.bitwise_count(table).sum(axis=1, dtype=np.uint32)
    counts[0] = len(violations)
    return np.bincount(np.bitwise_count(np.arange(len(table))), counts) / len(violations)


CONTENDERS: dict[str, tuple[Callable, tuple[int, ...]]] = {
    "histogram, all orders": (histogram, (4, 8, 12, 16, 24, 48, 96, 192, 384)),
    "histogram, P_c only": (overlap_only, (4, 8, 12, 16, 24, 48, 96, 192, 384)),
    "enumeration": (enumeration, (4, 8, 12, 16)),
    "bit-packed enumeration": (packed_enumeration, (4, 8, 12, 16)),
}


def violations_of(rows: int) -> np.ndarray:
    """Correlated rows that each fail half the time: an uncurtailed noon, the histogram's worst."""
    rng = np.random.default_rng(0)
    return 0.8 * rng.standard_normal((DRAWS, 1)) + 0.6 * rng.standard_normal((DRAWS, rows)) > 0


def milliseconds(function: Callable, violations: np.ndarray) -> float:
    return 1e3 * bench.race({"": lambda _: function(violations)}, repetitions=15).seconds.item()


def plot(times: dict[str, dict[int, float]], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for (name, by_rows), marker in zip(times.items(), "os^v", strict=True):
        axes.loglog(list(by_rows), list(by_rows.values()), marker=marker, label=name)
    rows = list(times["histogram, all orders"])
    axes.set_xticks(rows, map(str, rows))
    axes.minorticks_off()
    axes.set(xlabel="Rows", ylabel=f"Milliseconds for {DRAWS:,} draws")
    axes.grid(alpha=0.3)
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main(figure: Path | None = None) -> None:
    twelve = violations_of(12)
    for peer in (enumeration, packed_enumeration):
        np.testing.assert_array_equal(peer(twelve), histogram(twelve))
    times = {
        name: {rows: milliseconds(function, violations_of(rows)) for rows in sizes}
        for name, (function, sizes) in CONTENDERS.items()
    }

    ours = times["histogram, all orders"]
    print(f"Milliseconds for {DRAWS:,} draws")
    print("rows" + "".join(f"{name:>24}" for name in times))
    for rows in ours:
        cells = (f"{each[rows]:.3f}" if rows in each else "" for each in times.values())
        print((f"{rows:4}" + "".join(f"{cell:>24}" for cell in cells)).rstrip())
    for peer in ("enumeration", "bit-packed enumeration"):
        print(f"{peer} of 12 rows / histogram of 24: {times[peer][12] / ours[24]:.1f}x")
    for name in ("histogram, all orders", "histogram, P_c only"):
        print(f"{name}, 16 times the rows (384 / 24): {times[name][384] / times[name][24]:.1f}x")
    if figure:
        plot(times, figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--figure", type=Path, help="where to save the plot")
    main(parser.parse_args().figure)
