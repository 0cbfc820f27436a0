"""What the classifiers save on the linear and the AC problem: python -m benchmarks.screening

All buses of IEEE-37 are limited. A weighted SVC learns the active rows from 600 states of sun and
load. Further states are then solved with its proposal, with no proposal, and with every row.
"""

import numpy as np

import jcc_networks
import jcc_pyomo as jcc
from jcc_pyomo import bench
from jcc_pyomo.bench.builtin import forecast
from jcc_pyomo.risk import WeightedSVC

EPSILON = 0.02
STEPS = {"linear": 100, "ac": 10}


def states(count, least_mw, seed):
    """The forecast of each PV system in MW, and a factor on the loads."""
    return np.random.default_rng(seed).uniform([least_mw, 0.5], [0.19, 1.5], (count, 2))


class Operator:
    def __init__(self, physics):
        self.opf = jcc.VoltageRegulation(jcc_networks.ieee37(), EPSILON, physics=physics)
        self.rows = self.opf.rows["limits"]

    def move_to(self, state):
        sun_mw, factor = state
        loads = self.opf.loads
        self.opf.update(load_p_mw=factor * loads.p_mw, load_q_mvar=factor * loads.q_mvar)
        return forecast(np.full(8, sun_mw))

    def cost(self, state, method, propose):
        dispatch = self.opf.solve(self.move_to(state), method, active=propose(state))
        assert dispatch.ok, dispatch.message
        return dispatch.cost


def train():
    operator, features = Operator("linear"), states(600, 0.0, seed=0)
    risks = np.array([operator.opf.row_risk(operator.move_to(state)) for state in features])
    return WeightedSVC().fit(features, risks > EPSILON / len(operator.rows))


def compare(physics, method, classifier):
    operator, test = Operator(physics), states(STEPS[physics] + 1, 0.13, seed=1)
    rows = operator.rows
    proposals = {
        "classifier": lambda state: [rows[i] for i in classifier.propose(state)],
        "no proposal": lambda state: None,
        "every row": lambda state: rows,
    }
    contenders = {
        name: lambda n, propose=propose: operator.cost(test[n], method, propose)
        for name, propose in proposals.items()
    }
    times = bench.race(contenders, repetitions=STEPS[physics])
    milliseconds, costs = 1e3 * times.seconds, times["values"].map(sum)
    cells = [physics, method, *(f"{each:,.1f}" for each in milliseconds)]
    cells.append(f"{1 - milliseconds['classifier'] / milliseconds['no proposal']:+.0%}")
    cells.append(f"{1 - costs['classifier'] / costs['no proposal']:+.1%}")
    print(f"| {' | '.join(cells)} |", flush=True)


def main():
    classifier = train()
    print("| Physics | Method | Classifier, ms | None | Every row | Time saved | Cost saved |")
    for physics in STEPS:
        for method in ("deterministic", "boole", "improved_boole", "optimal"):
            compare(physics, method, classifier)


if __name__ == "__main__":
    main()
