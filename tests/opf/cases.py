"""Networks, forecasts and independent checks that the tests of the OPF share."""

import copy
from functools import cache

import jcc_networks
import numpy as np
import pandapower as pp

from jcc_pyomo.chance import FactorCovariance, Gaussian

PV_BUSES = ["710", "735", "736", "737", "738", "711", "740", "741"]


@cache
def _ieee37():
    return jcc_networks.ieee37()


def ieee37():
    return copy.deepcopy(_ieee37())


def bus(net, name):
    return int(net.bus.index[net.bus.name == name][0])


def forecast(mean=(0.19,) * 8, rho=0.6, sigma=0.1):
    """Errors of `sigma` times the mean, with one correlation between all pairs."""
    spread = sigma * np.asarray(mean)
    return Gaussian(mean, FactorCovariance((1 - rho) * spread**2, np.sqrt(rho) * spread))


def over_time(means, rho=0.6, persistence=0.8, sigma=0.1):
    """The same for means of shape (steps, entries), with errors that persist from step to step."""
    steps, width = np.shape(means)
    lag = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    correlation = np.kron(persistence**lag, rho + (1 - rho) * np.eye(width))
    spread = sigma * np.ravel(means)
    return Gaussian(np.ravel(means), correlation * np.outer(spread, spread))


def with_battery(net, at="741", **settings):
    rating = {"max_e_mwh": 0.6, "soc_percent": 20, "max_p_mw": 0.2, "min_p_mw": -0.2} | settings
    pp.create_storage(net, bus(net, at), p_mw=0, min_e_mwh=0, **rating)
    return net


def draws_of(law, n, seed=99):
    """Draws made without the product's sampler."""
    return np.random.default_rng(seed).multivariate_normal(law.mean, law.cov, n, method="eigh")


def ac_voltages(net, sgen_p_mw, sgen_q_mvar=None, buses=None):
    """Voltages for draws of the sgens' output, with no code of the OPF."""
    grid = jcc_networks.Grid(net)
    values, converged = grid.flows(
        grid.voltages(buses), grid.locate("sgen"), sgen_p_mw, sgen_q_mvar
    )
    assert converged.all()
    return values


def error(risk, n):
    """Four standard errors of a share of n draws."""
    return 4 * np.sqrt(risk * (1 - risk) / n)
