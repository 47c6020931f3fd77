"""Time a model's agents in CPU time, under whichever version of koopmesh is on the path.

python release_steps.py MODEL TEST.csv

It prints where koopmesh lies. Then, for each number that it reads, it steps through so many rows and prints
what each agent spent on each, in µs. So two versions can take turns.
"""

import json
import sys
import time
from itertools import islice

import numpy as np
import pandas as pd


def main(folder: str, test: str) -> None:
    # Both versions time their agents by this clock, which they import by name.
    clock = time.perf_counter_ns = time.thread_time_ns
    import koopmesh

    model = koopmesh.load_model(folder)
    estimator, rows = model.estimator(), iter(pd.read_csv(test)[[*model.sensors, *model.inputs]].to_numpy())
    mesh = estimator._mesh
    # Reading this clock is a system call, whose cost would bring the two sides closer together.
    overhead = np.median(np.diff([clock() for _ in range(1000)])) * (1 + mesh.plan[0].rounds)
    print(json.dumps(koopmesh.__file__), flush=True)
    for line in sys.stdin:
        spent = []
        for row in islice(rows, int(line)):
            estimator.step(row)
            spent.append([(ns - overhead) / 1000 for ns in mesh.step_ns])
        print(json.dumps(spent), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
