"""The spectral radius of the whole plant's error dynamics, found by the agents together.

Without active bounds the estimation error is linear. The agents run their real estimators unforced,
and Arnoldi's method, on a power of that map, finds its largest eigenvalue. Each agent holds only its
own part of the basis, so the work grows in step with the plant.
"""

import zlib

import numpy as np

from ...protocol.arrays import Floats
from ..collective import Exchange, Program, Total
from .base import WindowEstimator
from .seam import Estimate

POWER = 16
"""Samples a Krylov step. A power pulls slow modes apart, which a short basis then resolves."""
BASIS = 30


def spectral_radius(estimator: WindowEstimator, partners: tuple[str, ...]) -> Program[float]:
    """`estimator` is unforced. `partners` holds its peers and everyone whose peer it is."""
    slots = estimator.history.recent().shape
    size = slots[0] * slots[1] + estimator.schedule.rows.carried
    if (yield Total(np.array([0.0 if estimator.schedule.detectable else 1.0])))[0]:
        return np.inf
    basis, projection = np.zeros((BASIS + 1, size)), np.zeros((BASIS + 1, BASIS))
    vector = np.random.default_rng(zlib.crc32(estimator.assignment.name.encode())).standard_normal(size)
    # Random slots are no state that a run could reach. The first steps wash that, and fast modes, out.
    for _ in range(2):
        vector = yield from _evolve(estimator, partners, vector)
        norm = yield from _norm(vector)
        if not 0 < norm < np.inf:
            return 0.0 if norm == 0 else np.inf
        vector = vector / norm
    basis[0] = vector
    for step in range(BASIS):
        vector = yield from _evolve(estimator, partners, basis[step])
        for _ in range(2):
            overlaps = yield Total(basis[: step + 1] @ vector)
            vector = vector - overlaps @ basis[: step + 1]
            projection[: step + 1, step] += overlaps
        norm = projection[step + 1, step] = yield from _norm(vector)
        if not np.isfinite(norm):
            return np.inf
        if norm <= 1e-9 * np.abs(projection).max():
            break
        basis[step + 1] = vector / norm
    return float(np.abs(np.linalg.eigvals(projection[: step + 1, : step + 1])).max() ** (1 / POWER))


def trade(estimator: WindowEstimator, partners: tuple[str, ...], payload: Floats) -> Program[Estimate]:
    """Take a sample that has begun through its rounds."""
    while True:
        heard = yield Exchange(partners, {"payload": payload})
        result = estimator.advance([heard[peer]["payload"] for peer in estimator.assignment.peers])
        if isinstance(result, Estimate):
            return result
        payload = result


def _evolve(estimator: WindowEstimator, partners: tuple[str, ...], vector: Floats) -> Program[Floats]:
    carried, slots = estimator.schedule.rows.carried, estimator.history.recent()
    estimator.solution, slots[:] = vector[:carried].copy(), vector[carried:].reshape(slots.shape)
    slots[:, 0] = slots[:, estimator.slot.index("doubt", estimator.dynamics)] = 0
    for _ in range(POWER):
        yield from trade(estimator, partners, estimator.begin_unforced())
    return np.concatenate([estimator.solution[:carried], estimator.history.recent().ravel()])


def _norm(vector: Floats) -> Program[float]:
    with np.errstate(over="ignore", invalid="ignore"):
        square = np.array([vector @ vector])
    return float(np.sqrt((yield Total(square))[0]))
