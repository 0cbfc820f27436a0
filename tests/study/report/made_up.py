"""Results of any size and shape, made without running a study."""

import numpy as np
import pandas as pd

from jcc_pyomo.study.results import Results


def totals(**changes):
    return {
        "promises": True,
        "cost": 12.5,
        "curtailed_mwh": 3.25,
        "max_violation_probability": 0.019,
        "max_model_risk": 0.02,
        "max_ac_risk": 0.019,
        "steps_over_epsilon": 0,
        "curtailing_steps": 200,
        "realized_violations": 3,
        "realized_violation_rate": 0.015,
        "realized_violation_interval": [0.003, 0.043],
        "daylight_steps": 500,
        "daylight_violations": 3,
        "daylight_violation_rate": 0.006,
        "daylight_violation_interval": [0.001, 0.017],
        "night_steps": 364,
        "night_violations": 0,
        "night_violation_rate": 0.0,
        "night_violation_interval": [0.0, 0.01],
        "verdict": "held",
        "failed_steps": 0,
        "seconds": 1.5,
    } | changes


def results(
    *,
    days=2,
    minutes=60,
    methods=("boole", "optimal"),
    buses=12,
    phases=(None,),
    name="",
    zone=None,
):
    """`name` goes into every text that a user can choose."""
    rng = np.random.default_rng(0)
    times = pd.date_range(
        "2024-03-30", periods=days * 1440 // minutes, freq=f"{minutes}min", tz=zone
    )
    sun = np.maximum(-np.cos((times.hour + times.minute / 60).to_numpy() * np.pi / 12), 0)
    solar = 1.5 * sun * rng.uniform(0.7, 1, len(times))
    cut = np.maximum(solar - 1, 0)
    frames = [
        pd.DataFrame(
            {
                "time": times,
                "method": method,
                "status": np.where(cut > 0, "optimal", "idle"),
                "failed": False,
                "message": "",
                "daylight": sun > 0,
                "load_mw": 0.6,
                "forecast_mw": 1.3 * sun,
                "available_mw": solar,
                "curtailed_mw": cut * (1 - 0.1 * i),
                "epsilon": 0.02,
                "model_risk": (cut > 0) * 0.02 / (1 + i),
                "ac_risk": (cut > 0) * rng.uniform(0.01, 0.019, len(times)) / (1 + i),
                "uncontrolled_vm_max_pu": 1.03 + 0.02 * solar,
                "forecast_vm_max_pu": 1.03 + 0.018 * (solar - cut),
                "realized_vm_max_pu": 1.03 + 0.019 * (solar - cut),
            }
        )
        for i, method in enumerate(methods)
    ]
    steps = pd.concat(frames).sort_values("time", kind="stable", ignore_index=True)
    units = pd.DataFrame(
        [(f"{name}PV {i}", phase) for i in range(2) for phase in phases], columns=["unit", "phase"]
    )
    curtailing = steps.loc[steps["curtailed_mw"] > 0, ["time", "method", "curtailed_mw"]]
    curtailment = curtailing.merge(units, how="cross")
    curtailment["curtailed_mw"] /= len(units)

    period = {"start": times[0].isoformat(), "end": times[-1].isoformat(), "steps": len(times)}
    errors = {"missed_share": 0.0019, "needless_share": 0.0473, "false_inactive": None}
    summary = {
        "format": 1,
        "name": f"{name}study",
        "description": f"{name}description",
        "epsilon": 0.02,
        "seed": 0,
        "versions": {"jcc-pyomo": "0.1.0"},
        "settings": {"network": {"file": f"{name}grid.json"}, "pv": [{f"{name}bus": 7}]},
        "v_max_pu": 1.05,
        "v_min_pu": None,
        "error_model": "learned",
        "step_minutes": minutes,
        "rows": buses,
        "confidence": 0.95,
        "train": period,
        "test": period,
        "notes": [f"{name}note"],
        "methods": {method: totals() for method in methods},
        "classifier": {"plain": errors, "weighted": errors},
        "sweep": [
            totals(epsilon=epsilon, method=methods[-1], cost=cost, realized_violation_rate=epsilon)
            for epsilon, cost in [(0.05, 9.0), (0.02, 12.5)]
        ],
    }
    return Results(summary, steps, curtailment, _details(rng, times, buses, name))


def _details(rng, times, buses, name):
    points = rng.random((len(times), 2))
    grid = np.linspace(0, 1, 8)
    surplus = grid[:, None] - grid
    places = rng.standard_normal((buses, 2)).cumsum(axis=0)
    return {
        "feeder": {
            "buses": [
                {
                    "name": f"{name}{i}",
                    "x": x,
                    "y": y,
                    "pv_mw": 0.2 * (i % 5 == 4),
                    "slack": i == 0,
                    "watched": i > 3,
                }
                for i, (x, y) in enumerate(places)
            ],
            "branches": [[i, i + 1] for i in range(buses - 1)],
        },
        "classifier": {
            "row": f"{name}4",
            "features": [f"{name}load", f"{name}solar"],
            "points": points.tolist(),
            "active": (points[:, 1] - points[:, 0] > 0.3).tolist(),
            "grid": {
                "x": grid.tolist(),
                "y": grid.tolist(),
                "plain": (surplus - 0.3).tolist(),
                "weighted": (surplus - 0.2).tolist(),
            },
        },
        "estimation": {
            "time": [time.isoformat() for time in times[10:13]],
            "active_rows": [0, 8, 3],
            "seconds": {"1000": [1e-4] * 3, "10000": [2e-4] * 3},
        },
        "overlap": {
            "draws": [100, 10_000],
            "series": [
                {"time": times[0].isoformat(), "overlap": [3.1, 3], "standard_error": [0.2, 0.02]}
            ],
        },
    }
