"""A backtest with one limit, on mean PV less load, in place of a network.

``python -m tests.study.forecast.backtest PROFILES`` prints the rates of each error model.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jcc_pyomo.chance import Gaussian
from jcc_pyomo.study.forecast import Forecaster, RiskCorrection, violation_rate

MEAN_LOAD = 0.1  # of the PV rating


def backtest(pv, loads, *, train_days, errors, epsilon, limit=0.45, load="uncertain"):
    """The realised rate and curtailed energy; `load` is "uncertain", "known" or "ignored"."""
    demand = loads.mean(axis=1).to_numpy()
    demand = demand * MEAN_LOAD / demand.mean()
    sun, count = pv.mean(axis=1).to_numpy(), pv.shape[1]
    table = pv.assign(load=demand) if load == "uncertain" else pv
    forecaster = Forecaster(table, [1] * count + [np.inf] * (load == "uncertain"), errors=errors)
    correction = RiskCorrection(epsilon, points=200)
    kept, violated = np.ones(len(pv)), np.zeros(len(pv), bool)
    tested = pv.index >= pv.index[0] + pd.Timedelta(days=train_days)
    for step in np.flatnonzero(tested & (forecaster.points[:, :count].mean(axis=1) > 0.05)):
        law = forecaster.distribution(step, correction.widening if errors == "learned" else 1)
        room = limit + {"uncertain": 0, "known": demand[step], "ignored": demand[step - 1]}[load]
        if isinstance(law, Gaussian):
            kept[step] = _kept_under_gaussian(law, count, room, epsilon)
        else:
            room = room + law.points[:, count:].sum(axis=1)
            shares = np.sort(room / np.maximum(law.points[:, :count].mean(axis=1), 1e-9))
            kept[step] = min(1, shares[int(correction.epsilon_now * len(shares))])
        violated[step] = kept[step] * sun[step] - demand[step] > limit + 1e-9
        correction.update(violated[step], kept[step] < 1)
    return violation_rate(violated, kept < 1, pv.index), (1 - kept) @ sun


def _kept_under_gaussian(law, count, room, epsilon):
    shares = np.linspace(0, 1, 1001)
    rows = np.where(np.arange(law.dimension) < count, shares[:, None] / count, -1)
    spread = np.sqrt(((rows @ law.cov) * rows).sum(axis=1))
    return shares[rows @ law.mean - ndtri(epsilon) * spread <= room].max()


def albuquerque(folder):
    sun = pd.read_csv(folder / "ghi_5min_2012-08.csv", index_col=0, parse_dates=True)
    loads = pd.read_csv(folder / "load_5min_2020-08.csv", index_col=0)
    return (sun / 1000).clip(0, 1), loads


def main(folder):
    from scripts.cut_simbench import cut

    summer = cut([6, 7, 8])
    series = {
        "Albuquerque": (*albuquerque(folder), 4),
        "SimBench": (summer.iloc[:, :8], summer.iloc[:, 8:], 12),
    }
    for name, (pv, loads, days) in series.items():
        for load in ("uncertain", "known", "ignored"):
            for epsilon in (0.02, 0.05):
                (gaussian, base), (learned, energy) = (
                    backtest(pv, loads, train_days=days, errors=errors, epsilon=epsilon, load=load)
                    for errors in ("gaussian", "learned")
                )
                print(
                    f"| {name} | {load} | {epsilon:.0%} | {gaussian.rate:.1%} | {learned.rate:.1%} "
                    f"({learned.lower:.1%} to {learned.upper:.1%}) | {energy / base - 1:+.0%} |"
                )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
