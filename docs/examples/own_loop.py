"""Stepping inside a loop of one's own: hold the upper of two tanks at 1 m, measuring only the lower."""

import numpy as np

import koopmesh

spec = {
    "subsystems": {
        "upper": {"states": ["h1"], "inputs": ["pump"], "bounds": {"h1": [0, 2]}},
        "lower": {"states": ["h2"], "sensors": ["LI2"], "measures": {"LI2": "h2"}, "neighbors": ["upper"]},
    }
}
noise = {"process_noise": 0.005**2, "initial_covariance": 0.5**2}
model = koopmesh.linear_model(
    spec,
    {
        "upper": koopmesh.LinearSubsystem(transition={"upper": [[0.9]]}, input_gain=[[0.1]], **noise),
        "lower": koopmesh.LinearSubsystem(
            transition={"lower": [[0.8]], "upper": [[0.2]]}, sensor_noise=0.01**2, **noise
        ),
    },
)

estimator, rng = model.estimator(), np.random.default_rng(0)
levels, pump = np.array([0.4, 0.2]), 1.0
for _ in range(100):
    estimate = estimator.step({"LI2": levels[1] + rng.normal(0, 0.01), "pump": pump})
    error = estimate["h1"] - levels[0]
    levels = np.array([[0.9, 0], [0.2, 0.8]]) @ levels + [0.1 * pump, 0] + rng.normal(0, 0.005, 2)
    # The pump's setting for the next sample is decided now, so that the estimator is told what acts.
    pump = float(np.clip(1 + 2 * (1 - estimate["h1"]), 0, 2))
print(f"Upper level: {estimate['h1']:.3f} ± {estimate.std[0]:.3f} m, off by {abs(error):.3f} m")
