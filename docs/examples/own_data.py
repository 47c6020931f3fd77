"""From a DataFrame to estimates: a heated tank, whose wall temperature was logged only during a trial."""

import numpy as np
import pandas as pd

import koopmesh


def export(samples, seed):
    """Stands in for pd.read_csv("export.csv", index_col=0, parse_dates=True)."""
    rng = np.random.default_rng(seed)
    power = np.repeat(rng.uniform(0, 10, samples // 20), 20)
    wall, water = np.full((2, samples), 40.0)
    for k in range(samples - 1):
        wall[k + 1] = wall[k] + 0.2 * power[k] - 0.1 * (wall[k] - water[k]) + rng.normal(0, 0.1)
        water[k + 1] = water[k] + 0.1 * (wall[k] - water[k]) - 0.05 * (water[k] - 20)
    columns = {"power": power, "wall": wall, "water": water + rng.normal(0, 0.05, samples)}
    return pd.DataFrame(columns, pd.date_range("2025-03-01", periods=samples, freq="min"))


spec = {"subsystems": {"tank": {"states": ["wall", "water"], "sensors": ["water"], "inputs": ["power"]}}}
model = koopmesh.identify(spec, export(1000, seed=1))
print(model.describe())

today = export(300, seed=2)
estimates = model.estimate(today[["water", "power"]])
print(estimates.tail(3))
print(f"RMSE of the wall: {np.sqrt(np.mean((estimates['wall'] - today['wall'])[20:] ** 2)):.2f} K")
