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

POWERS = (8, 64, 256)
"""Samples a Krylov step: for a first look, and for closer ones while the radius may lie on either side of 1.

A power pulls slow modes apart, which a short basis then resolves. It also shrinks an error in the result.
"""
BASIS = 30
GROWTH_SAMPLES = 256


def spectral_radius(estimator: WindowEstimator, partners: tuple[str, ...]) -> Program[float]:
    """`estimator` is unforced. `partners` holds its peers and everyone whose peer it is."""
    if (yield Total(np.array([0.0 if estimator.schedule.detectable else 1.0])))[0]:
        return np.inf
    vector = yield from _random_error(estimator, partners)
    for power in POWERS:
        radius, doubt, vector = yield from _arnoldi(estimator, partners, vector, power)
        # An unconverged value tends to overshoot, so after a closer look one well below 1 stands.
        if abs(radius - 1) > 3 * doubt or (power > POWERS[0] and radius < 1 - 1e-4):
            break
    return radius


def holds_unstable_mode(estimator: WindowEstimator, partners: tuple[str, ...], rate: float) -> Program[bool]:
    """Whether this agent is at or beside the peak of an error that grows by more than `rate` a sample.

    In a large plant an unstable mode mostly lives in a few subsystems, and only leaks into the others.
    """
    vector, sizes = (yield from _random_error(estimator, partners)), []
    # The largest of several looks, since an oscillating error passes through zero.
    for _ in range(GROWTH_SAMPLES // 8):
        vector = (yield from _evolve(estimator, partners, vector, 8)).clip(-1e100, 1e100)
        sizes.append(np.abs(vector).max())
    _, _, earlier, later = np.reshape(sizes, (4, -1)).max(axis=1).tolist()
    growing = later >= earlier * rate ** (GROWTH_SAMPLES // 4) and later > 0
    heard = yield Exchange(partners, {"size": np.array([later])})
    peak = growing and all(later >= arrays["size"][0] for arrays in heard.values())
    peak = peak or not estimator.schedule.detectable
    heard = yield Exchange(partners, {"peak": np.array([float(peak)])})
    return peak or any(arrays["peak"][0] for arrays in heard.values())


def _random_error(estimator: WindowEstimator, partners: tuple[str, ...]) -> Program[Floats]:
    size = estimator.history.recent().size + estimator.schedule.rows.carried
    vector = np.random.default_rng(zlib.crc32(estimator.assignment.name.encode())).standard_normal(size)
    # Random slots are no state that a run could reach. The first steps wash that, and fast modes, out.
    return (yield from _evolve(estimator, partners, vector, estimator.horizon + 16))


def _arnoldi(
    estimator: WindowEstimator, partners: tuple[str, ...], vector: Floats, power: int
) -> Program[tuple[float, float, Floats]]:
    """The radius, how far off its residual says that it may be, and the vector after all the steps."""
    basis, projection = np.zeros((BASIS + 1, len(vector))), np.zeros((BASIS + 1, BASIS))
    norm, size = (yield from _norm(vector)), 0
    while size < BASIS and 1e-9 * np.abs(projection).max() < norm < np.inf:
        basis[size], size = vector / norm, size + 1
        vector = yield from _evolve(estimator, partners, basis[size - 1], power)
        for _ in range(2):
            overlaps = yield Total(basis[:size] @ vector)
            vector = vector - overlaps @ basis[:size]
            projection[:size, size - 1] += overlaps
        norm = projection[size, size - 1] = yield from _norm(vector)
        # A mode that clearly grows stands out early.
        if size == BASIS // 3 and 0 < norm < np.inf:
            radius, doubt = _ritz(projection[:size, :size], norm, power)
            if radius > 1 and doubt < 1e-6:
                return radius, 0.0, vector
    if not (size and norm < np.inf):
        return (0.0 if norm == 0 else np.inf), 0.0, vector
    radius, doubt = _ritz(projection[:size, :size], norm, power)
    scaled = projection[:size, :size] / max(radius**power, 1e-300)
    return radius, doubt, np.linalg.matrix_power(scaled, size - 1)[:, 0] @ basis[:size]


def _ritz(projection: Floats, residual: float, power: int) -> tuple[float, float]:
    values, vectors = np.linalg.eig(projection)
    top = int(np.argmax(np.abs(values)))
    largest = max(float(np.abs(values[top])), 1e-300)
    radius = largest ** (1 / power)
    return radius, radius * residual * float(np.abs(vectors[-1, top])) / (largest * power)


def trade(estimator: WindowEstimator, partners: tuple[str, ...], payload: Floats) -> Program[Estimate]:
    """Take a sample that has begun through its rounds."""
    while True:
        heard = yield Exchange(partners, {"payload": payload})
        result = estimator.advance([heard[peer]["payload"] for peer in estimator.assignment.peers])
        if isinstance(result, Estimate):
            return result
        payload = result


def _evolve(
    estimator: WindowEstimator, partners: tuple[str, ...], vector: Floats, steps: int
) -> Program[Floats]:
    carried, slots = estimator.schedule.rows.carried, estimator.history.recent()
    estimator.solution, slots[:] = vector[:carried].copy(), vector[carried:].reshape(slots.shape)
    slots[:, 0] = slots[:, estimator.slot.index("doubt", estimator.dynamics)] = 0
    for _ in range(steps):
        yield from trade(estimator, partners, estimator.begin_unforced())
    return np.concatenate([estimator.solution[:carried], estimator.history.recent().ravel()])


def _norm(vector: Floats) -> Program[float]:
    with np.errstate(over="ignore", invalid="ignore"):
        square = np.array([vector @ vector])
    return float(np.sqrt((yield Total(square))[0]))
