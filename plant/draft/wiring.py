"""Give each subsystem the neighbours and inputs that its estimates need.

Couplings say what drives a state. An estimate also gains from readings that merely move with it, through a
disturbance that both share. So each subsystem's hidden states are regressed on the readings that its agent
hears, and a reading from further off is wired in while it lowers the error on held-out rows.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...protocol.arrays import Floats, Ints
from .couplings import Couplings

_AVERAGES = (1, 3, 12)
"""The time constants, in samples, of the averages through which a reading enters the regression."""
_FOLDS = 4
_LEAST_GAIN = 0.04
"""Of the mean squared error, which is 2% of the RMSE."""
_NEGLIGIBLE = 0.002
"""A gain that is less than this share of a state's variance is not worth a link."""
_CHANCE = 16.3
"""χ² at the 0.1% level, with a degree of freedom for each average."""
_FEWEST_INDEPENDENT = 40.0
"""However slow the errors are, a reading that removes most of them is taken."""
_RIDGE = 1e-3
_TRIED = 4
_MOST_ADDED = 8
_MOST_HEARD = 48
_MOST_ROWS = 4000


@dataclass
class Wiring:
    """Columns are numbered with the states first, and then the inputs."""

    groups: Sequence[Sequence[int]]
    neighbors: list[set[int]]
    """For each group, the groups that drive it."""
    inputs: list[set[int]]

    def __post_init__(self) -> None:
        self.group_of = {state: g for g, group in enumerate(self.groups) for state in group}
        self._driven: list[set[int]] = [set() for _ in self.groups]

    @classmethod
    def along(cls, groups: Sequence[Sequence[int]], couplings: Couplings, shared: Iterable[int]) -> "Wiring":
        """Every group gets the `shared` inputs."""
        everywhere = set(shared)
        wiring = cls(groups, [set() for _ in groups], [set(everywhere) for _ in groups])
        for driver, driven in couplings:
            wiring.connect(driver, wiring.group_of[driven])
        return wiring

    def connect(self, column: int, g: int) -> None:
        if (source := self.group_of.get(column)) is None:
            self.inputs[g].add(column)
        elif source != g:
            self.neighbors[g].add(source)
            self._driven[source].add(g)

    def heard(self, g: int) -> set[int]:
        """The groups that g's agent hears at an overlap of 1: its region, and those that drive it."""
        region = {g} | self.neighbors[g] | self._driven[g]
        return region.union(*(self.neighbors[h] for h in region))

    def share_heard(self) -> float:
        """How much of the plant the agent of a state hears, on average."""
        sizes = [len(group) for group in self.groups]
        heard = sum(size * sizes[h] for g, size in enumerate(sizes) for h in self.heard(g))
        return heard / sum(sizes) ** 2


def add_informative_readings(wiring: Wiring, samples: Floats, online: Sequence[int]) -> None:
    """`samples` holds the standardised columns in time order. `online` are the measured states and inputs."""
    if not online:
        return
    kept = slice(None, None, -(-len(samples) // _MOST_ROWS))
    readings = pd.DataFrame(samples[:, online])
    averages = [readings.ewm(alpha=1 / span).mean().to_numpy()[kept].T for span in _AVERAGES]
    features = np.stack(averages, axis=1)
    features -= features.mean(axis=2, keepdims=True)
    place = {column: i for i, column in enumerate(online)}
    for g, group in enumerate(wiring.groups):
        hidden = samples[kept, [state for state in group if state not in place]]
        for _ in range(_MOST_ADDED if hidden.size else 0):
            columns = {c for h in wiring.heard(g) for c in (*wiring.groups[h], *wiring.inputs[h])}
            best = _most_informative(features, sorted(place[c] for c in columns if c in place), hidden)
            if best is None:
                break
            wiring.connect(online[best], g)


def _most_informative(features: Floats, heard: list[int], hidden: Floats) -> int | None:
    """The reading beyond `heard` that tells most about `hidden`. `features` is (readings, averages, rows)."""
    unheard = np.setdiff1d(np.arange(len(features)), heard)
    if not len(unheard):
        return None
    if len(heard) > _MOST_HEARD:
        heard = [heard[i] for i in _by_likeness(features[heard], hidden)[:_MOST_HEARD]]
    residuals = _held_out_residuals(features[heard], hidden)
    errors = _by_fold(residuals)
    # The best of many candidates gains by chance too, the more so where the errors are slow.
    chance = (_CHANCE + 2 * np.log(len(unheard))) / _independent_rows(residuals)
    best, least = None, errors.mean() - max(max(_LEAST_GAIN, chance) * errors.mean(), _NEGLIGIBLE)
    if least <= 0:
        return None
    ranked = _by_likeness(features, residuals)
    for candidate in map(int, ranked[np.isin(ranked, unheard)][:_TRIED]):
        with_it = _by_fold(_held_out_residuals(features[[*heard, candidate]], hidden))
        # Two slow drifts agree by chance in some folds, but seldom in all.
        if with_it.mean() < least and (with_it < errors).all():
            best, least = candidate, with_it.mean()
    return best


def _independent_rows(residuals: Floats) -> float:
    """The effective sample size of a first-order autoregression, on the average over the columns."""
    alike = np.sum(residuals[1:] * residuals[:-1], axis=0) / (np.sum(residuals**2, axis=0) + 1e-12)
    return max(len(residuals) * float(np.mean((1 - alike) / (1 + alike.clip(0)))), _FEWEST_INDEPENDENT)


def _by_likeness(features: Floats, targets: Floats) -> Ints:
    """The readings, from that which covaries most with the targets."""
    products = features.reshape(-1, len(targets)) @ targets
    return np.argsort(-np.sum(products.reshape(len(features), -1) ** 2, axis=1), kind="stable")


def _held_out_residuals(features: Floats, targets: Floats) -> Floats:
    """Of a ridge regression, each block of rows being predicted from the others."""
    x = np.vstack([features.reshape(-1, len(targets)), np.ones(len(targets))]).T
    blocks = list(zip(np.array_split(x, _FOLDS), np.array_split(targets, _FOLDS), strict=True))
    grams, crosses = [a.T @ a for a, _ in blocks], [a.T @ b for a, b in blocks]
    gram, cross = sum(grams) + _RIDGE * len(x) * np.eye(x.shape[1]), sum(crosses)
    return np.vstack(
        [b - a @ np.linalg.solve(gram - grams[k], cross - crosses[k]) for k, (a, b) in enumerate(blocks)]
    )


def _by_fold(residuals: Floats) -> Floats:
    return np.array([np.mean(block**2) for block in np.array_split(residuals, _FOLDS)])
