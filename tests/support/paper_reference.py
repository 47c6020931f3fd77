"""The paper's equations, with dense matrices of the whole plant, and plants to try them on.

Nothing here shares code with the estimators. Costs are written with the inverses of P, Q and R, and a
constrained minimum comes from SciPy's non-negative least squares.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, matrix_power
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import nnls

from koopmesh.launch.api.linear import LinearSubsystem, linear_model
from koopmesh.launch.runners.in_process import Mesh, identify_in_process
from koopmesh.plant.simulators import make_simulator
from koopmesh.protocol.spec.spec_file import parse_spec
from koopmesh.protocol.table import Sample

TOPOLOGIES = {
    "reactors": [[1, 3], [0], [1], [2]],
    "ring": [[(i - 1) % 7] for i in range(7)],
    "line": [[i - 1] if i else [] for i in range(8)],
    "short line": [[], [0], [1], [2]],
    "chain": [[j for j in (i - 1, i + 1) if 0 <= j < 12] for i in range(12)],
    "pair": [[1], [0]],
}
TIGHT = {"bounds": {0: [-0.15, 0.2]}, "disturbance_bounds": {1: [-0.03, 0.04]}}
"""Keys for `random_model` that are active on most samples."""


def random_model(topology, seed=0, coupling=0.15, keys=None, size=2, **estimator):
    """Subsystems of unequal sizes, the third without sensors. `keys` go into each one's table, by state."""
    rng, neighbors = np.random.default_rng(seed), TOPOLOGIES[topology]
    sizes = [size + i % 2 for i in range(len(neighbors))]

    def covariance(size, scale):
        factor = rng.normal(size=(size, size))
        return scale * (np.eye(size) + factor @ factor.T / 3)

    tables, matrices = {}, {}
    for i, n in enumerate(sizes):
        sensors, inputs = 0 if i == 2 else n - 1, int(i != 1)
        table = tables[f"s{i}"] = {
            "states": [f"x{i}_{s}" for s in range(n)],
            "sensors": [f"y{i}_{s}" for s in range(sensors)],
            "inputs": [f"u{i}"][:inputs],
            "neighbors": [f"s{j}" for j in neighbors[i]],
        }
        for key, values in (keys or {}).items():
            table[key] = {f"x{i}_{s}": value for s, value in values.items()}
        transition = {f"s{j}": coupling * rng.uniform(-1, 1, (n, sizes[j])) for j in neighbors[i]}
        matrices[f"s{i}"] = LinearSubsystem(
            transition={f"s{i}": 0.7 * np.linalg.qr(rng.normal(size=(n, n)))[0], **transition},
            input_gain=0.2 * rng.normal(size=(n, inputs)),
            offset=0.02 * rng.normal(size=n),
            output=rng.normal(size=(sensors, n)),
            process_noise=covariance(n, 0.01),
            sensor_noise=covariance(sensors, 0.02),
            initial_mean=0.1 * rng.normal(size=n),
            initial_covariance=covariance(n, 0.1),
            ranges=dict.fromkeys(table["states"] + table["sensors"] + table["inputs"], (-2.0, 3.0)),
        )
    return linear_model(parse_spec({"estimator": estimator, "subsystems": tables}), matrices)


@cache
def reactors_by_algorithm_1():
    """The model, with lifted sensors and a given guess, then the test set's states and online columns."""
    simulator = make_simulator("cstr")
    data = simulator.datasets()
    tables = {name: dict(table) for name, table in simulator.document["subsystems"].items()}
    for table in tables.values():
        guess = 1.0005 * data.test.select(table["states"])[0]
        table["initial_guess"] = dict(zip(table["states"], guess.tolist(), strict=True))
    spec = parse_spec({"identification": {"fit": "pinv", "lift_sensors": True}, "subsystems": tables})
    return identify_in_process(spec, data.train), data.test.select(spec.states), data.test.select(spec.online)


def replay(model, rows):
    """The product's states for rows of `spec.online`, in the data's units, and each agent's results."""
    mesh = Mesh(model)
    results = [mesh.step(Sample(k, str(k), row, k == 0)) for k, row in enumerate(rows)]
    return np.array([states_of(step) for step in results]), results


def states_of(estimates):
    return np.concatenate([np.split(estimate.values, 2)[0] for estimate in estimates])


def lifted(lift, values):
    scaled = (values - lift.low) / lift.span
    functions = {"cbrt": np.cbrt, "exp": np.exp, "square": np.square}
    return np.concatenate([scaled, *(functions[name](scaled) for name in lift.functions)], axis=-1)


def constrained_minimum(hessian, gradient, rows, lower, upper):
    """argmin ½ vᵀHv − gᵀv with lower ≤ rows·v ≤ upper, as Lawson and Hanson's least distance problem."""
    free = np.linalg.solve(hessian, gradient)
    sides, least = np.vstack([rows, -rows]), np.concatenate([lower, -upper])
    sides, least = sides[np.isfinite(least)], least[np.isfinite(least)]
    if np.all(sides @ free >= least):
        return free
    back = solve_triangular(np.linalg.cholesky(hessian), np.eye(len(free)), lower=True).T
    stacked = np.vstack([(sides @ back).T, least - sides @ free])
    target = np.eye(len(stacked))[-1]
    residual = stacked @ nnls(stacked, target)[0] - target
    return free - back @ residual[:-1] / residual[-1]


class Matrices(NamedTuple):
    G: np.ndarray
    H: np.ndarray
    J: np.ndarray
    O: np.ndarray  # noqa: E741
    Lambda: np.ndarray
    Gamma: np.ndarray


class Paper:
    """A model's subsystems as z(k+1) = A z + B ũ + w, y = C z + v. The offset is B's last column."""

    def __init__(self, model):
        self.spec, self.N = model.spec, model.spec.estimator.horizon
        self.parts = parts = [model.subsystems[name] for name in model.spec.subsystems]
        edges = np.cumsum([0, *(part.states.size for part in parts)])
        self.own = [np.arange(edges[i], edges[i + 1]) for i in range(len(parts))]
        self.n, rank = edges[-1], {part.name: i for i, part in enumerate(parts)}
        self.A = np.zeros((self.n, self.n))
        for own, part in zip(self.own, parts, strict=True):
            for name, block in part.dynamics.transition.items():
                self.A[np.ix_(own, self.own[rank[name]])] = block
            assert part.dynamics.delays == 1 and not part.dynamics.input_gain[:, : part.inputs.size].any()
        gains = block_diag(*(part.dynamics.input_gain[:, part.inputs.size :] for part in parts))
        self.B = np.column_stack([gains, np.concatenate([part.dynamics.offset for part in parts])])
        self.C = block_diag(*(part.dynamics.output for part in parts))
        self.d = np.concatenate([part.dynamics.output_offset for part in parts])
        self.Q = [self._weight(p, "process_noise", p.dynamics.process_noise[p.name]) for p in parts]
        self.P0 = [self._weight(p, "initial_covariance", p.dynamics.covariance[p.name]) for p in parts]
        self.R = block_diag(*(self._weight(p, "sensor_noise", p.dynamics.sensor_noise) for p in parts))

        self.guess = np.concatenate([part.dynamics.mean for part in parts])
        self.state_bounds, self.noise_bounds = np.tile([-np.inf, np.inf], (2, self.n, 1))
        for own, part in zip(self.own, parts, strict=True):
            given = self.spec.subsystems[part.name]
            if given.initial_guess:
                self.guess[own] = lifted(
                    part.states, np.array([given.initial_guess[s] for s in given.states])
                )
            for row, state, low, span in zip(
                own, given.states, part.states.low, part.states.span, strict=False
            ):
                self.state_bounds[row] = (np.array(given.bounds.get(state, (-np.inf, np.inf))) - low) / span
                self.noise_bounds[row] = (
                    np.array(given.disturbance_bounds.get(state, (-np.inf, np.inf))) / span
                )

    def _weight(self, part, key, of_data):
        """With the floor that docs/paper.md lists."""
        given = getattr(self.spec.subsystems[part.name].weights, key)
        matrix = np.eye(len(of_data)) * given if given else of_data
        return matrix + np.diag(1e-10 + 1e-6 * np.diag(matrix))

    def simulate(self, samples, seed=0, missing=0.0):
        """Rows of `spec.online` from the model itself, which has no lifts."""
        rng, z, rows = np.random.default_rng(seed), self.guess, []
        for _ in range(samples):
            u = rng.uniform(0.2, 0.6, self.B.shape[1] - 1)
            y = self.C @ z + self.d + rng.multivariate_normal(np.zeros(len(self.R)), self.R)
            y[rng.random(len(y)) < missing] = np.nan
            z = self.A @ z + self.B @ [*u, 1] + rng.multivariate_normal(0 * z, block_diag(*self.Q))
            readings, inputs = iter(y), iter(u)
            rows.append(
                [
                    low + span * next(source)
                    for part in self.parts
                    for lift, source in ((part.sensors, readings), (part.inputs, inputs))
                    for low, span in zip(lift.low, lift.span, strict=True)
                ]
            )
        return np.array(rows)

    def signals(self, rows):
        """y − d and [ũ, 1]."""

        def of(kind):
            return [
                lifted(getattr(p, kind), rows[:, [self.spec.online.index(c) for c in getattr(s, kind)]])
                for p, s in zip(self.parts, self.spec.subsystems.values(), strict=True)
            ]

        return np.hstack(of("sensors")) - self.d, np.hstack([*of("inputs"), np.ones((len(rows), 1))])

    def unscaled(self, z):
        """D z, in the data's units."""
        return np.hstack(
            [
                z[:, own[: len(part.states.low)]] * part.states.span + part.states.low
                for own, part in zip(self.own, self.parts, strict=True)
            ]
        )

    def matrices(self, N):
        A, n = self.A, self.n
        G = np.vstack([matrix_power(A, t) for t in range(N + 1)])
        J = np.zeros(((N + 1) * n, N * n))
        for t in range(N + 1):
            for s in range(t):
                J[t * n : (t + 1) * n, s * n : (s + 1) * n] = matrix_power(A, t - 1 - s)
        H, C = J @ np.kron(np.eye(N), self.B), np.kron(np.eye(N + 1), self.C)
        return Matrices(G, H, J, C @ G, C @ H, C @ J)

    def next_P(self, i, P, present):
        """L_i and P_i."""
        own, C, R, Q = self.own[i], self.C[present], self.R[np.ix_(present, present)], self.Q[i]
        A_i, A_ii, C_i = self.A[:, own], self.A[np.ix_(own, own)], C[:, own]
        cross = C @ A_i @ P @ A_ii.T + C_i @ Q
        L = cross.T @ inv(C @ A_i @ P @ A_i.T @ C.T + C_i @ Q @ C_i.T + R)
        P = -L @ cross + A_ii @ P @ A_ii.T + Q
        # An unstable A_ii would amplify the rounding errors' antisymmetric part.
        return (P + P.T) / 2

    def solve(self, members, m, prior, P, y, u, bounded=True, known=None):
        """The `members`' ẑ and ŵ, a row a sample, with the other subsystems at their priors.

        `known` limits the other priors that count to these subsystems.
        """
        N, n = len(u), self.n
        own = np.concatenate([self.own[i] for i in members])
        noise, states = (np.add.outer(n * np.arange(count), own).ravel() for count in (N, N + 1))
        others = prior.copy()
        others[own] = 0
        if known is not None:
            others *= np.isin(np.arange(n), np.concatenate([self.own[j] for j in known]))
        present = np.isfinite(y.ravel())
        residual = (y.ravel() - m.O @ others - m.Lambda @ u.ravel())[present]
        design = np.hstack([m.O[:, own], m.Gamma[:, noise]])[present]
        of_sensors = inv(np.kron(np.eye(N + 1), self.R)[np.ix_(present, present)])
        of_unknowns = inv(block_diag(*(P[i] for i in members), *[self.Q[i] for i in members] * N))
        mean = np.concatenate([prior[own], np.zeros(len(noise))])
        fixed, moved = (
            (m.G @ others + m.H @ u.ravel())[states],
            np.hstack([m.G[:, own], m.J[:, noise]])[states],
        )
        limits = np.vstack(
            [
                np.tile(self.state_bounds[own], (N + 1, 1)) - fixed[:, None],
                np.tile(self.noise_bounds[own], (N, 1)),
            ]
        )
        best = constrained_minimum(
            of_unknowns + design.T @ of_sensors @ design,
            of_unknowns @ mean + design.T @ of_sensors @ residual,
            np.vstack([moved, np.eye(len(mean))[len(own) :]]),
            *(limits if bounded else np.tile([-np.inf, np.inf], (len(limits), 1))).T,
        )
        return (fixed + moved @ best).reshape(N + 1, -1), best[len(own) :].reshape(N, len(own))

    def each_alone(self, m, prior, P, y, u, bounded=True, known=None):
        solved = [self.solve([i], m, prior, P, y, u, bounded, known and known[i]) for i in range(len(P))]
        return (np.hstack(blocks) for blocks in zip(*solved, strict=True))

    def algorithm_2(self, rows, known=None):
        """Until k = N the window grows from the guess."""
        y, u = self.signals(rows)
        prior, P, estimates, z, w = self.guess, self.P0, [], None, None
        for k in range(len(rows)):
            first = max(k - self.N, 0)
            if k <= self.N:
                m = self.matrices(k)
            else:
                prior = self.A @ z[0] + self.B @ u[first - 1] + w[0]
                P = [self.next_P(i, P_i, np.isfinite(y[first])) for i, P_i in enumerate(P)]
            z, w = self.each_alone(m, prior, P, y[first : k + 1], u[first:k], known=known)
            estimates.append(z[-1])
        return self.unscaled(np.array(estimates))

    def joint(self, rows):
        """The minimum of Σ Θ_i under all bounds, from the prior z̄(k+1) = A ẑ(k|k) + B ũ(k)."""
        y, u = self.signals(rows)
        priors, P, estimates = [self.guess], self.P0, []
        for k in range(len(rows)):
            first = max(k - self.N, 0)
            if k <= self.N:
                m = self.matrices(k)
            else:
                P = [self.next_P(i, P_i, np.isfinite(y[first])) for i, P_i in enumerate(P)]
            z, _ = self.solve(range(len(P)), m, priors[first], P, y[first : k + 1], u[first:k])
            estimates.append(z[-1])
            priors.append(self.A @ z[-1] + self.B @ u[k])
        return self.unscaled(np.array(estimates))

    def steady_P(self):
        P, every = self.P0, np.ones(len(self.C), dtype=bool)
        for _ in range(200):
            P = [self.next_P(i, P_i, every) for i, P_i in enumerate(P)]
        return P

    def algorithm_2_radius(self):
        """Of the map from one prior to the next, with no readings, inputs or bounds."""
        m, P = self.matrices(self.N), self.steady_P()
        y, u = np.zeros((self.N + 1, len(self.C))), np.zeros((self.N, self.B.shape[1]))
        solved = [self.each_alone(m, prior, P, y, u, bounded=False) for prior in np.eye(self.n)]
        return np.abs(np.linalg.eigvals([self.A @ z[0] + w[0] for z, w in solved])).max()

    def joint_radius(self):
        """A prior comes back N + 1 samples later."""
        m, P = self.matrices(self.N), self.steady_P()
        y, u = np.zeros((self.N + 1, len(self.C))), np.zeros((self.N, self.B.shape[1]))
        ends = [
            self.solve(range(len(P)), m, prior, P, y, u, bounded=False)[0][-1] for prior in np.eye(self.n)
        ]
        return np.abs(np.linalg.eigvals(ends @ self.A.T)).max() ** (1 / (self.N + 1))
