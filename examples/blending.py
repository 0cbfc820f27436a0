"""Mix the cheapest feed that has enough protein and fat, when the contents vary by batch."""

import numpy as np
import pyomo.environ as pyo

import jcc_pyomo as jcc

PRICE = {"barley": 190, "oats": 210, "soya": 420, "rapeseed": 330}
NEEDED = {"protein": 21.0, "fat": 4.5}  # per cent
CONTENT = {  # mean and standard deviation, per cent
    "protein": {"barley": (11, 1.0), "oats": (12, 0.9), "soya": (45, 1.5), "rapeseed": (32, 3.5)},
    "fat": {"barley": (2.2, 0.3), "oats": (5, 0.8), "soya": (2, 0.3), "rapeseed": (10, 1.8)},
}

pairs = [(nutrient, grain) for nutrient in NEEDED for grain in PRICE]
mean, sigma = np.transpose([CONTENT[nutrient][grain] for nutrient, grain in pairs])

m = pyo.ConcreteModel()
m.share = pyo.Var(list(PRICE), bounds=(0, 1))
m.whole = pyo.Constraint(expr=sum(m.share.values()) == 1)
m.content = jcc.RandomVector(jcc.Gaussian(mean, np.diag(sigma**2)))


def enough(m, nutrient):
    blend = sum(m.content[pairs.index((nutrient, grain))] * m.share[grain] for grain in PRICE)
    return blend >= NEEDED[nutrient]


m.quality = jcc.JointChanceConstraint(list(NEEDED), rule=enough, epsilon=0.05)
m.cost = pyo.Objective(expr=sum(PRICE[grain] * m.share[grain] for grain in PRICE))

table = jcc.compare(m, ["deterministic", "boole", "optimal", "scenario", "cvar", "wasserstein"])
cost, risk = table[["cost", "risk"]].plot.barh(
    subplots=True, layout=(1, 2), sharex=False, sharey=True, legend=False, figsize=(9, 3)
)[0]
risk.axvline(0.05, color="black", linestyle="--")
risk.figure.savefig("blending.png", bbox_inches="tight")

result = jcc.solve(m)
print(", ".join(f"{grain} {m.share[grain].value:.1%}" for grain in PRICE))
print(f"cost {result.objective:.1f}, risk {result.risk['quality'].estimate:.1%}")
assert table.cost.drop("deterministic").idxmin() == "optimal"
