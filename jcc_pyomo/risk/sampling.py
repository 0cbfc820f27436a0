"""Seeded streams of draws, and plain Monte Carlo estimates from them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from jcc_pyomo import deadline
from jcc_pyomo.risk.certificate import binomial_upper, draws_for

#: The defaults: the probability that a bound is true, and its width relative to the risk.
CONFIDENCE, PRECISION = 0.95, 0.01
#: Entries in the largest array that an estimate holds at once.
CHUNK_ENTRIES = 2**21
#: Unless draws are asked for by number, one estimate stops at this many multiplications...
_WORK_LIMIT = 3e10
#: ...or at this many draws. The bound is then wider than the asked precision, and still true.
_DRAW_LIMIT = 4_000_000
_FEWEST_DRAWS = 2048
_SHARED_ENTRIES = 2**18


@dataclass(frozen=True)
class Sampling:
    """How one risk is to be estimated. Different streams give independent draws."""

    stream: tuple[int, ...]
    epsilon: float
    confidence: float = CONFIDENCE
    precision: float = PRECISION
    draws: int | None = None

    @property
    def relative_width(self) -> float:
        """The precision, tightened for a large epsilon, of which each percent costs more."""
        return self.precision * max(1 - self.epsilon, 0.5) ** 2

    def branch(self, number: int) -> Sampling:
        """The same settings on an independent stream."""
        return replace(self, stream=(*self.stream, number))

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(_seeds(self.stream))

    def normals(self, dimension: int, n: int, *, again: bool = False) -> np.ndarray:
        """A read-only (dimension, n) standard normal array, kept if small or wanted `again`."""
        if dimension * n <= _SHARED_ENTRIES:
            return _small_normals(self.stream, dimension, n)
        return (_large_normals if again else _normals)(self.stream, dimension, n)

    def chunks(self, total: int, width: int, most: int = 2**14) -> Iterator[int]:
        """`chunk_sizes`, ending at the solve's deadline. Fewer draws give a wider, true bound."""
        for size in chunk_sizes(total, width, most):
            yield size
            if deadline.seconds_left() <= 0:
                return

    def count(self, wanted: float, work_per_draw: float) -> int:
        """The number of draws to take when the precision calls for `wanted`."""
        if self.draws is not None:
            return self.draws
        affordable = min(_DRAW_LIMIT, max(_WORK_LIMIT / work_per_draw, 10_000))
        return int(min(wanted, affordable))


@functools.lru_cache(maxsize=64)
def _seeds(stream: tuple[int, ...]) -> np.random.SeedSequence:
    return np.random.SeedSequence(stream[0], spawn_key=stream[1:])


def _normals(stream: tuple[int, ...], dimension: int, n: int) -> np.ndarray:
    rng = np.random.Generator(np.random.SFC64(_seeds(stream)))
    values = rng.standard_normal((dimension, n), dtype=np.float32)
    values.flags.writeable = False
    return values


_small_normals = functools.lru_cache(maxsize=32)(_normals)
_large_normals = functools.lru_cache(maxsize=6)(_normals)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A joint risk with its upper bound and each row's risk.

    `certain` is an upper bound with no sampling error in it: 1 where there is no better one.
    `weights` are those of the solution that it is about.
    """

    risk: float
    upper: float
    row_risk: np.ndarray
    draws: int = 0
    certain: float = 1.0
    weights: np.ndarray | None = None

    @classmethod
    def computed(cls, risk: float, row_risk: np.ndarray) -> Estimate:
        """A risk, or a bound on it, that involved no draws."""
        return cls(risk, risk, row_risk, certain=risk)


def chunk_sizes(total: int, width: int, most: int = 2**14) -> Iterator[int]:
    """Split `total` draws of `width` entries each into chunks of bounded memory."""
    size = min(max(CHUNK_ENTRIES // width, 256), most)
    for start in range(0, total, size):
        yield min(size, total - start)


def count_violations(chunks: Iterable[np.ndarray], confidence: float) -> Estimate:
    """The estimate from boolean (draws, rows) arrays of violations in independent draws."""
    draws = failed = 0
    by_row = np.zeros(1)
    for violated in chunks:
        draws += len(violated)
        if violated.flags.f_contiguous:
            failed += int(np.count_nonzero(violated.any(axis=1)))
            by_row = by_row + [np.count_nonzero(row) for row in violated.T]  # faster than `axis`
        else:  # NumPy reduces short lines slowly, and violations are rare
            draw, row = np.divmod(np.flatnonzero(violated), violated.shape[1])
            failed += int(np.count_nonzero(np.diff(draw, prepend=-1)))
            by_row = by_row + np.bincount(row, minlength=violated.shape[1])
    upper = binomial_upper(failed, draws, confidence)
    return Estimate(failed / draws, upper, by_row / draws, draws)


def monte_carlo(
    violations: Callable[[np.random.Generator, int], np.ndarray],
    shape: tuple[int, int],
    sampling: Sampling,
    at_least: float = 0.0,
    nonzeros: int | None = None,
) -> Estimate:
    """Plain Monte Carlo for (rows, dimension) coefficients; ``violations(rng, n)`` draws.

    A risk that is known to be `at_least` some large value needs fewer draws. Sparse coefficients
    give their `nonzeros`.
    """
    risk = max(sampling.epsilon, min(at_least, 0.5))
    wanted = max(draws_for(risk, sampling.relative_width, sampling.confidence), _FEWEST_DRAWS)
    # Drawing and comparing a number each cost about as much as a hundred multiplications.
    total = sampling.count(wanted, (nonzeros or shape[0] * shape[1]) + 100 * sum(shape))
    rng = sampling.rng()
    chunks = (violations(rng, n) for n in sampling.chunks(total, max(shape), most=2**16))
    return count_violations(chunks, sampling.confidence)
