"""Cost and joint risk of each method on the reference case: python -m benchmarks.reference_case"""

import numpy as np
from scipy import optimize, special, stats

import jcc_networks
import jcc_pyomo as jcc

RHOS = (0.0, 0.6, 0.95)
EPSILON, LIMIT_PU, MEAN_MW, SIGMA_MW = 0.02, 1.05, 0.19, 0.019
METHODS = {
    "`deterministic`": "deterministic",
    '`boole`, `spread="sum"`': jcc.Boole(spread="sum"),
    "`boole`": "boole",
    "`improved_boole`": "improved_boole",
    "`optimal`": "optimal",
}


def covariance(rho):
    return SIGMA_MW**2 * (rho + (1 - rho) * np.eye(8))


def joint_optimum(slope, room, rho, start):
    """SLSQP on the spherical-radial form of the risk, with Sobol directions."""
    rays = special.ndtri(stats.qmc.Sobol(8, seed=0).random_base2(17))
    rays = (rays / np.linalg.norm(rays, axis=1)[:, None]) @ np.linalg.cholesky(covariance(rho)).T

    def log_margin(alpha):
        left = room - slope @ ((1 - alpha) * MEAN_MW)
        speed = np.maximum((rays @ (slope * (1 - alpha)).T / left).max(axis=1), 1e-9)
        return np.log(EPSILON / special.chdtrc(8, speed**-2).mean())

    promise = {"type": "ineq", "fun": log_margin}
    found = optimize.minimize(lambda a: a @ a, start, method="SLSQP", constraints=promise, tol=1e-8)
    return found.x


def main():
    net = jcc_networks.ieee37(pv_mw=MEAN_MW, slack_vm_pu=1.03, load_scaling=0.25)
    buses = list(net.sgen.bus)
    slope = jcc_networks.linearize(net).R.loc[buses, buses].to_numpy()
    room = LIMIT_PU - jcc_networks.power_flow(net)[buses].to_numpy() + slope.sum(axis=1) * MEAN_MW
    opf = jcc.VoltageRegulation(net, epsilon=EPSILON, v_max=LIMIT_PU, buses=buses)
    cells = {}
    for rho in RHOS:
        law = jcc.Gaussian(np.full(8, MEAN_MW), covariance(rho))
        sun = np.random.default_rng(1).multivariate_normal(law.mean, covariance(rho), 10**6)
        found = {name: opf.solve(law, how).curtailment.to_numpy() for name, how in METHODS.items()}
        found["The joint optimum"] = joint_optimum(slope, room, rho, found["`optimal`"])
        for name, alpha in found.items():
            risk = ((sun * (1 - alpha)) @ slope.T > room).any(axis=1).mean()
            cells.setdefault(name, []).append(f"{0.1 * alpha @ alpha:.5f} ({risk:.2%})")
    print("| Method | " + " | ".join(f"rho = {rho:g}" for rho in RHOS) + " |\n|---|---|---|---|")
    for name, row in cells.items():
        print(f"| {name} | {' | '.join(row)} |")


if __name__ == "__main__":
    main()
