"""Random linear plants whose matrices are known, and a plainly written estimator to hold ours against."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear

from koopmesh.agents.estimation import configure
from koopmesh.launch.runners.in_process import Mesh
from koopmesh.protocol.model.model_file import build_model
from koopmesh.protocol.model.plant_model import Dynamics, Lift, SubsystemModel
from koopmesh.protocol.spec.spec_file import parse_spec
from koopmesh.protocol.table import Sample, Table


@dataclass
class LinearPlant:
    """x(k+1) = A x(k) + B u(k) + c + w, y = C x + v. A subsystem has `size` states, a sensor and an input."""

    neighbors: list
    size: int
    A: np.ndarray
    B: np.ndarray
    c: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    P0: np.ndarray
    x0: np.ndarray

    @property
    def count(self):
        return len(self.neighbors)

    def rows(self, members):
        return np.array([i * self.size + j for i in members for j in range(self.size)], dtype=int)

    def document(self, **each):
        """`each` maps a subsystem key to a function of the subsystem's state names."""
        subsystems = {}
        for i, neighbors in enumerate(self.neighbors):
            states = [f"x{j}" for j in self.rows([i])]
            subsystems[f"s{i}"] = {
                "states": states,
                "sensors": [f"y{i}"],
                "inputs": [f"u{i}"],
                "neighbors": [f"s{j}" for j in neighbors],
                **{key: make(states) for key, make in each.items()},
            }
        return {"subsystems": subsystems}

    def model(self, each=None, **estimator):
        spec = parse_spec(self.document(**(each or {})))
        parts = {}
        for i, name in enumerate(spec.subsystems):
            own = self.rows([i])

            def blocks(matrix, others, own=own):
                return {f"s{j}": matrix[np.ix_(own, self.rows([j]))] for j in others}

            dynamics = Dynamics(
                transition=blocks(self.A, [i, *self.neighbors[i]]),
                input_gain=np.column_stack([np.zeros(self.size), self.B[own, i]]),
                offset=self.c[own],
                output=self.C[[i]][:, own],
                output_offset=np.zeros(1),
                process_noise=blocks(self.Q, range(self.count)),
                sensor_noise=self.R[[i]][:, [i]],
                mean=self.x0[own],
                covariance=blocks(self.P0, range(self.count)),
            )
            scales = [Lift(np.zeros(n), np.ones(n)) for n in (self.size, 1, 1)]
            parts[name] = SubsystemModel(name, *scales, dynamics, np.zeros(1), 1, np.nan)
        return configure(build_model(spec, parts, None), **estimator)

    def simulate(self, rng, samples, noise=1.0, inputs=None):
        """(states, readings, inputs)."""
        u = rng.uniform(0, 1, (samples, self.count)) if inputs is None else inputs
        x = np.empty((samples, len(self.A)))
        x[0] = self.x0 + noise * rng.multivariate_normal(0 * self.x0, self.P0)
        w = noise * rng.multivariate_normal(0 * self.x0, self.Q, samples)
        for k in range(1, samples):
            x[k] = self.A @ x[k - 1] + self.B @ u[k - 1] + self.c + w[k]
        return x, x @ self.C.T + noise * rng.normal(size=u.shape) * np.sqrt(np.diag(self.R)), u

    def table(self, x, y, u):
        names = [
            f"{tag}{i}" for tag, part in zip("xyu", (x, y, u), strict=True) for i in range(part.shape[1])
        ]
        return Table.consecutive(names, np.hstack([x, y, u]))


def random_plant(rng, count=4, size=2, radius=0.85, neighbors=None):
    """A chain unless `neighbors` says otherwise. The states wander around 0.5."""
    if neighbors is None:
        neighbors = [[j for j in (i - 1, i + 1) if 0 <= j < count] for i in range(count)]
    count = len(neighbors)
    n = count * size
    coupled = np.eye(count) + 0.4 * np.array([[j in row for j in range(count)] for row in neighbors])
    a = rng.normal(size=(n, n)) * np.kron(coupled, np.ones((size, size)))
    a *= radius / np.abs(np.linalg.eigvals(a)).max()
    b = 0.1 * rng.normal(size=(n, count)) * np.kron(np.eye(count), np.ones((size, 1)))
    c = rng.uniform(0.5, 1, (count, n)) * np.kron(np.eye(count), np.ones((1, size))) / size

    def covariance(std):
        factor = np.eye(n) + 0.3 * rng.normal(size=(n, n)) / np.sqrt(n)
        return std**2 * factor @ factor.T

    middle = np.full(n, 0.5)
    offset = middle - a @ middle - b @ np.full(count, 0.5)
    noise = np.diag(rng.uniform(0.01, 0.03, count) ** 2)
    return LinearPlant(neighbors, size, a, b, offset, c, covariance(0.03), noise, covariance(0.1), middle)


def replay(model, y, u, mesh=None, first=0):
    """(estimates, standard deviations, each sample's list of Estimate)."""
    mesh = mesh or Mesh(model)
    online = np.stack([y, u], axis=2).reshape(len(y), -1)
    results = [mesh.step(Sample(first + k, "", values)) for k, values in enumerate(online)]
    both = np.array([np.hstack([e.values.reshape(2, -1) for e in row]) for row in results])
    return both[:, 0], both[:, 1], results


def floored(covariance):
    """As docs/method.md says that every covariance is."""
    return covariance + np.diag(1e-10 + 1e-6 * np.diag(covariance))


def kalman_filter(plant, y, u):
    x, p, q, r = plant.x0, floored(plant.P0), floored(plant.Q), floored(plant.R)
    estimates, variances = [], []
    for k, reading in enumerate(y):
        if k:
            x, p = plant.A @ x + plant.B @ u[k - 1] + plant.c, plant.A @ p @ plant.A.T + q
        seen = np.isfinite(reading)
        c = plant.C[seen]
        gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + r[np.ix_(seen, seen)])
        x, p = x + gain @ (reading[seen] - c @ x), p - gain @ c @ p
        estimates.append(x)
        variances.append(np.diag(p))
    return np.array(estimates), np.array(variances)


def window_qp(a, c, q, r, p, prior, pushes, readings, lower, upper):
    """The whole window's states as one bounded least-squares problem. Returns the last of them."""
    n, samples = len(prior), len(readings)
    pick = np.eye(n * samples).reshape(samples, n, -1)
    terms = [(pick[0], prior, p)]
    terms += [(pick[t + 1] - a @ pick[t], pushes[t], q) for t in range(samples - 1)]
    for t, reading in enumerate(readings):
        if (seen := np.isfinite(reading)).any():
            terms.append((c[seen] @ pick[t], reading[seen], r[np.ix_(seen, seen)]))
    whitened = np.vstack(
        [solve_triangular(cholesky(s, lower=True), np.column_stack([m, b]), lower=True) for m, b, s in terms]
    )
    found = lsq_linear(whitened[:, :-1], whitened[:, -1], (lower, upper), method="bvls", tol=1e-14)
    return found.x[-n:]


def overlapping_mhe(plant, y, u, horizon, overlap, lower=-np.inf, upper=np.inf):
    """Every agent solves its region's window from scratch, with its owners' priors, and keeps its block."""
    linked = np.eye(plant.count, dtype=int)
    for i, row in enumerate(plant.neighbors):
        linked[i, row] = linked[row, i] = 1
    regions = [np.flatnonzero(row) for row in np.linalg.matrix_power(linked, overlap)]
    arrival = [floored(plant.P0)[np.ix_(*[plant.rows(region)] * 2)] for region in regions]
    estimates, priors = np.zeros((len(y), len(plant.A))), np.tile(plant.x0, (len(y) + 1, 1))
    for k in range(len(y)):
        first, views = max(k - horizon, 0), []
        for i, region in enumerate(regions):
            inside = plant.rows(region)
            outside = np.setdiff1d(np.arange(len(plant.A)), inside)
            a, c = plant.A[np.ix_(inside, inside)], plant.C[np.ix_(region, inside)]
            q, r = floored(plant.Q)[np.ix_(inside, inside)], floored(plant.R)[np.ix_(region, region)]
            if first:
                p, seen = arrival[i], np.isfinite(y[first - 1, region])
                sensed = c[seen] @ p @ c[seen].T + r[np.ix_(seen, seen)]
                arrival[i] = a @ (p - p @ c[seen].T @ np.linalg.solve(sensed, c[seen] @ p)) @ a.T + q
            pushes = [
                (plant.A[:, outside] @ estimates[t, outside] + plant.B @ u[t] + plant.c)[inside]
                for t in range(first, k)
            ]
            window = y[first : k + 1, region]
            views.append(
                window_qp(a, c, q, r, arrival[i], priors[first, inside], pushes, window, lower, upper)
            )
            own = plant.rows([i])
            estimates[k, own] = views[i][np.searchsorted(inside, own)]
        for i, region in enumerate(regions):
            state, own = estimates[k].copy(), plant.rows([i])
            state[plant.rows(region)] = views[i]
            priors[k + 1, own] = (plant.A @ state + plant.B @ u[k] + plant.c)[own]
    return estimates
