"""Percentiles of step times, in memory that does not grow with the run."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

_BINS_PER_E = 50
"""A percentile is then within 1% of the true one."""


@dataclass
class Histogram:
    bins: Counter[int] = field(default_factory=Counter)
    longest_ns: int = 0

    def add(self, nanoseconds: Sequence[int]) -> None:
        self.bins.update([int(math.log(max(each, 1)) * _BINS_PER_E) for each in nanoseconds])
        self.longest_ns = max([self.longest_ns, *nanoseconds])

    def percentile_ns(self, share: float) -> float:
        left = share * self.bins.total()
        for index in sorted(self.bins):
            left -= self.bins[index]
            if left <= 0:
                return min(math.exp((index + 0.5) / _BINS_PER_E), self.longest_ns)
        return 0.0

    def microseconds(self) -> dict[str, float]:
        times = {"p50": self.percentile_ns(0.5), "p99": self.percentile_ns(0.99), "max": self.longest_ns}
        return {name: round(nanoseconds / 1000, 2) for name, nanoseconds in times.items()}
