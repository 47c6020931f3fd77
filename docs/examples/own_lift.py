"""A lift that knows some physics: the flow through a valve grows exponentially with its opening."""

import numpy as np

import koopmesh


@koopmesh.lift
def equal_percentage(opening):
    return 50.0 ** (opening.clip(0, 1.5) - 1)


def record(samples, seed):
    rng = np.random.default_rng(seed)
    opening, level = np.repeat(rng.uniform(0, 100, samples // 10), 10), np.zeros(samples)
    # A full stroke, so that the scaled opening runs from shut at 0 to wide open at 1.
    opening[:20] = np.repeat([0, 100], 10)
    for k in range(samples - 1):
        level[k + 1] = 0.8 * level[k] + 50 ** (opening[k] / 100 - 1) + rng.normal(0, 0.002)
    return {"opening": opening, "level": level}


if __name__ == "__main__":
    history, today = record(800, seed=1), record(200, seed=2)
    for lifts in ([], ["own_lift:equal_percentage"]):
        tank = {"states": ["level"], "inputs": ["opening"], "input_lifting": lifts}
        model = koopmesh.identify({"subsystems": {"tank": tank}}, history)
        error = (model.estimate(today)["level"] - today["level"])[30:]
        print(f"RMSE with {lifts or 'no lift'}: {np.sqrt(np.mean(error**2)):.4f} m")
