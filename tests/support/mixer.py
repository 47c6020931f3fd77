"""Two heated mixing vessels: a set point, a flow meter, and a salt content that nobody reads."""

import numpy as np
import pandas as pd

ONLINE, HIDDEN = ["heat", "flow", "warm1", "warm2"], ["salt1", "salt2"]
SPEC = {
    "subsystems": {
        "first": {"states": ["warm1", "salt1"], "inputs": ["heat", "flow"], "sensors": ["warm1"]},
        "second": {
            "states": ["warm2", "salt2"],
            "inputs": ["flow"],
            "sensors": ["warm2"],
            "neighbors": ["first"],
        },
    }
}
TRANSITION = np.array([[0.88, 0, 0, 0], [-0.01, 0.93, 0, 0], [0.1, 0, 0.86, 0], [0, 0.06, -0.005, 0.91]])
INPUT_GAIN = np.array([[0.12, -0.2], [0, 0.05], [0, -0.1], [0, 0]])


def mixer(rows, seed, heat=None, flow=None):
    rng = np.random.default_rng(seed)
    steps = rng.uniform([25, 5], [35, 7], (rows, 2))
    heat = steps[np.arange(rows) // 30, 0] if heat is None else heat
    metered = steps[np.arange(rows) // 45, 1] + rng.normal(0, 0.03, rows)
    flow = metered if flow is None else flow
    pushes = (np.column_stack([heat, flow]) - [30, 6]) @ INPUT_GAIN.T
    pushes += rng.normal(0, [0.2, 0.004, 0.1, 0.004], (rows, 4))
    x = np.zeros((rows, 4))
    for k in range(1, rows):
        x[k] = TRANSITION @ x[k - 1] + pushes[k - 1]
    frame = pd.DataFrame(x + np.array([65, 4, 58, 2.5]), columns=["warm1", "salt1", "warm2", "salt2"])
    return frame.assign(heat=heat, flow=flow)
