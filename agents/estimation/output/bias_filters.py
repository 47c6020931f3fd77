"""A bank of bias filters, which corrects one state's estimate x by its lab results. Values are scaled.

Filter m predicts a result that is drawn `age` samples after the last one as

    mean + slope_m · (x − mean) + slow_m + fast_m · exp(−age / τ_m)

`slow` moves towards each residual by the filter's gain, and follows a drift. `fast` is the rest of the last
residual, which fades. No one setting suits all states, so the filters are weighted by their recent errors.
"""

from itertools import product

import numpy as np

from ....protocol.arrays import Floats

SLOPES, GAINS = (1.0, 1.5, 0.5, 0.0), (0.0, 0.05, 0.2)
DECAYS = (1e-9, 0.5, 1.5, 5.0, np.inf)
"""τ, in usual intervals between results."""
SHARPNESS = 7
"""A filter's weight is its mean squared error to the power of minus this."""
MEMORY, BAND_MEMORY = 60, 20
"""The results over which the filters' errors, and those of their weighted mean, are averaged."""
GROSS = 5.0
"""A result this many standard deviations off is set aside, until the next one confirms it."""
LEAST_GROSS, IMPOSSIBLE = 0.05, 3.0
"""In training ranges: an error below the first is never gross, and a result so far outside is never used."""

_SLOPE, _GAIN, _DECAY = np.array(list(product(SLOPES, GAINS, DECAYS))).T
_PLAIN = (_SLOPE == 1) & (_GAIN == 0) & (DECAYS[0] == _DECAY)
PLAIN_WEIGHT, FEW = 30.0, 40
"""No correction is one filter among many. With few results to go by, it counts as this many of them."""
UNTRAINED = np.where(_SLOPE == 1, 1.0, 1.5)
"""The filters' errors before any result, relative to the model's own."""
_SCALARS = ("variance", "count", "seen", "last", "suspect", "suspect_value")


class BiasFilters:
    def __init__(self, mean: float, interval: float, errors: Floats, variance: float, count: float) -> None:
        """`errors` and `variance` are from `count` earlier results."""
        self.mean, self.interval = mean, interval
        self.errors, self.slow, self.fast = errors.copy(), np.zeros(len(errors)), np.zeros(len(errors))
        self.variance, self.count = variance, count
        self.seen, self.last = 0.0, 0.0
        """The results used so far, and the sample at which the latest was drawn."""
        self.suspect = self.suspect_value = 0.0
        """The error and value of the latest result, if it was set aside and may yet prove true."""

    def weights(self) -> Floats:
        weights: Floats = (self.errors.min() / self.errors) ** SHARPNESS
        weights[_PLAIN] *= 1 + PLAIN_WEIGHT * min(FEW / self.count, 1) ** 3
        weights /= weights.sum()
        return weights

    def update(self, drawn: float, value: float, estimate: float, usual: float, variance: float) -> bool:
        """Take the next result by time of draw. Returns whether it was used.

        `estimate` is the model's at the draw, with its `variance` then and as `usual`.
        """
        if abs(value - 0.5) > 0.5 + IMPOSSIBLE:
            return False
        residuals = value - self.mean - _SLOPE * (estimate - self.mean)
        errors = (
            residuals - self.slow - self.fast * np.exp(-max(drawn - self.last, 0) / (_DECAY * self.interval))
        )
        error = float(self.weights() @ errors) if self.seen else value - estimate
        expected = (self.variance if self.seen else max(self.variance, usual)) + max(variance - usual, 0)
        if error**2 > max(GROSS**2 * expected, LEAST_GROSS**2):
            if not (self.suspect and 1 / 3 < error / self.suspect < 3 and value != self.suspect_value):
                self.suspect, self.suspect_value = error, value
                return False
            # Two results agree, so the plant has shifted. Their difference is what is left to be unsure of.
            self.slow += error
            errors, error = errors - error, error - self.suspect
        # An error while the model itself was unsure, as after a start, says less.
        trust = min(usual / variance, 1)
        self.count, self.seen = self.count + 1, self.seen + 1
        self.errors += trust * (errors**2 + 1e-20 - self.errors) / min(self.count, MEMORY)
        # Too narrow a band does more harm than too wide a one, so it opens faster than it closes.
        change = trust * error**2 - self.variance
        self.variance += (1.5 if change > 0 else 1) * change / min(self.count, BAND_MEMORY)
        self.slow += np.where(_GAIN > 0, np.maximum(_GAIN, 1 / (self.seen + 1)), 0) * (residuals - self.slow)
        self.fast, self.last, self.suspect = residuals - self.slow, drawn, 0.0
        return True

    def combined(self) -> tuple[float, float, list[float], float]:
        """The weighted mean as (slope, offset, the fast part for each finite τ, the weight that has one)."""
        if not self.seen:
            return 1.0, 0.0, [0.0] * (len(DECAYS) - 2), 0.0
        weights = self.weights()
        _, *fading, lasting = (weights * self.fast).reshape(-1, len(DECAYS)).sum(axis=0).tolist()
        slope = float(weights @ _SLOPE)
        offset = self.mean * (1 - slope) + float(weights @ self.slow) + lasting
        return slope, offset, fading, float(weights[DECAYS[0] < _DECAY].sum())

    def memory(self) -> Floats:
        return np.concatenate([[getattr(self, key) for key in _SCALARS], self.errors, self.slow, self.fast])

    def recall(self, memory: Floats) -> None:
        vars(self).update(zip(_SCALARS, memory.tolist(), strict=False))
        self.errors, self.slow, self.fast = memory[len(_SCALARS) :].reshape(3, -1).copy()
