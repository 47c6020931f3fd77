"""A chain of reactors whose equations are polynomials, and an extended Kalman filter that is given them."""

import numpy as np
import pandas as pd

DISTURBANCE, NOISE = 0.002, 0.01


def step(x, u):
    """x is (…, units, 2): a temperature, which is read, and a concentration. u is the heats and a flow."""
    t, c, flow = x[..., 0], x[..., 1], u[-1]
    upstream = np.concatenate([np.ones_like(c[..., :1]), c[..., :-1]], axis=-1)
    reacted = 0.25 * c * t**2
    return np.stack([t + 0.2 * (u[:-1] - t) + 0.3 * reacted, c + 0.2 * flow * (upstream - c) - reacted], -1)


def spec(units=2, **each):
    return {
        "subsystems": {
            f"r{i}": {
                "states": [f"t{i}", f"c{i}"],
                "inputs": [f"heat{i}", "flow"],
                "sensors": [f"ti{i}"],
                "measures": {f"ti{i}": f"t{i}"},
                "neighbors": [f"r{i - 1}"] if i else [],
                **each,
            }
            for i in range(units)
        }
    }


def simulate(rows, seed, units=2, heat=(0.1, 1.0)):
    rng = np.random.default_rng(seed)
    low, high = np.array([*[heat] * units, (0.3, 1.5)]).T
    x, u, table = np.full((units, 2), 0.5), (low + high) / 2, []
    for _ in range(rows + 30):
        u = np.where(rng.random(units + 1) < 0.06, rng.uniform(low, high), u)
        table.append([*x.ravel(), *u, *(x[:, 0] + rng.normal(0, NOISE, units))])
        x = step(x, u) + rng.normal(0, DISTURBANCE, x.shape)
    states = [f"{kind}{i}" for i in range(units) for kind in "tc"]
    columns = [*states, *(f"heat{i}" for i in range(units)), "flow", *(f"ti{i}" for i in range(units))]
    return pd.DataFrame(table[30:], columns=columns)


def extended_kalman_filter(data, units=2):
    n = 2 * units
    x, p, c, found = np.full(n, 0.5), 0.1 * np.eye(n), np.eye(n)[::2], []
    for row in data.to_numpy():
        gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + NOISE**2 * np.eye(units))
        x, p = x + gain @ (row[-units:] - c @ x), p - gain @ c @ p
        found.append(x)
        moved = step(np.vstack([x, x + 1e-6 * np.eye(n)]).reshape(-1, units, 2), row[n:-units]).reshape(-1, n)
        a = (moved[1:] - moved[0]).T / 1e-6
        x, p = moved[0], a @ p @ a.T + DISTURBANCE**2 * np.eye(n)
    return pd.DataFrame(found, columns=data.columns[:n])
