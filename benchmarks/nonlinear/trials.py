"""One seeded run of a plant, and how well an estimator does on it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .plants import PLANTS, Plant

DISCARDED_ROWS, HISTORY_ROWS, TEST_ROWS = 200, 4000, 1500
SETTLING_ROWS = 20
"""The first rows of the test, which are not scored."""


class Trial(NamedTuple):
    spec: dict
    history: pd.DataFrame
    test: pd.DataFrame
    """With the true states, which `Model.estimate` does not read."""
    hidden: list[str]
    filter_error: float
    """Of the extended Kalman filter, as `score` gives it."""


def trial(name: str, seed: int) -> Trial:
    plant = PLANTS[name]()
    rows = simulate(plant, seed, DISCARDED_ROWS + HISTORY_ROWS + TEST_ROWS)[DISCARDED_ROWS:]
    history, test = (part.reset_index(drop=True) for part in (rows[:HISTORY_ROWS], rows[HISTORY_ROWS:]))
    measured = {state for part in plant.subsystems.values() for state in part.get("measures", {}).values()}
    hidden = [state for state in plant.names("states") if state not in measured]
    error, _ = score(extended_kalman_filter(plant, history, test), history, test, hidden)
    return Trial({"name": name, "subsystems": plant.subsystems}, history, test, hidden, error)


def score(
    estimates: pd.DataFrame, history: pd.DataFrame, test: pd.DataFrame, hidden: list[str]
) -> tuple[float, float]:
    """The RMSE of the hidden states over their range in the history, and the share inside the 95% bands."""
    error = (estimates[hidden].to_numpy() - test[hidden].to_numpy())[SETTLING_ROWS:]
    std = estimates[[f"{state}_std" for state in hidden]].to_numpy()[SETTLING_ROWS:]
    scaled = error / np.ptp(history[hidden].to_numpy(), axis=0)
    return float(np.sqrt(np.mean(scaled**2))), float(np.mean(np.abs(error) <= 1.96 * std))


def simulate(plant: Plant, seed: int, rows: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    low, high = np.transpose(list(plant.input_ranges.values()))
    levels = random.uniform(low, high, (rows, len(low)))
    jumps = random.random(levels.shape) < 1 / plant.mean_hold
    last_jump = np.maximum.accumulate(jumps * np.arange(rows)[:, None])
    inputs = np.take_along_axis(levels, last_jump, axis=0)
    states = random.normal(0, plant.disturbance_std, (rows, len(plant.initial)))
    states[0] = plant.initial
    for k in range(1, rows):
        states[k] = np.maximum(states[k] + plant.step(states[k - 1], inputs[k - 1]), plant.lowest)
    readings = random.normal(plant.read(states), plant.sensor_std)
    columns = [*plant.names("states"), *plant.names("sensors"), *plant.input_ranges]
    return pd.DataFrame(np.hstack([states, readings, inputs]), columns=columns)


def extended_kalman_filter(plant: Plant, history: pd.DataFrame, test: pd.DataFrame) -> pd.DataFrame:
    """It has the true equations and noise levels, and starts from the history's mean and covariance."""
    states = plant.names("states")
    mean, covariance = history[states].mean().to_numpy(), history[states].cov().to_numpy()
    steps = 1e-5 * np.sqrt(covariance.diagonal())
    offsets = np.vstack([np.zeros(len(states)), np.diag(steps)])

    def linearised(function, *known):
        values = function(mean + offsets, *known)
        return values[0], (values[1:] - values[0]).T / steps

    of_states, of_sensors = np.diag(plant.disturbance_std**2), np.diag(plant.sensor_std**2)
    readings, inputs = test[plant.names("sensors")].to_numpy(), test[list(plant.input_ranges)].to_numpy()
    rows = []
    for reading, applied in zip(readings, inputs, strict=True):
        expected, output = linearised(plant.read)
        gain = covariance @ output.T @ np.linalg.inv(output @ covariance @ output.T + of_sensors)
        mean = np.maximum(mean + gain @ (reading - expected), plant.lowest)
        kept = np.eye(len(states)) - gain @ output
        covariance = kept @ covariance @ kept.T + gain @ of_sensors @ gain.T
        rows.append([*mean, *np.sqrt(covariance.diagonal())])
        mean, transition = linearised(plant.step, applied)
        covariance = transition @ covariance @ transition.T + of_states
    return pd.DataFrame(rows, columns=[*states, *(f"{state}_std" for state in states)])
