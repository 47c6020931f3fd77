"""The tags that are requested from a file, and those that were found in it."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from ....protocol.arrays import Floats
from ....protocol.spec.data_options import DataOptions
from ..cells.names import fold
from ..time.streams import TimeSeries


@dataclass(frozen=True)
class TagRequest:
    names: Sequence[str] | None
    """None asks for every tag that holds numbers."""
    options: DataOptions
    period: float | None = None
    """Microseconds."""
    inputs: Collection[str] = ()
    labs: Mapping[str, float] = field(default_factory=dict)
    """The tags that hold lab results, with the microseconds by which their stamps follow the draws."""

    def only_results(self, stream: TimeSeries) -> bool:
        return all(name in self.labs for name in stream.names)

    def lag(self, name: str, period: float) -> int:
        """The samples by which a tag's stamps follow the moment that its values are about."""
        return math.ceil(self.labs.get(name, 0.0) / period - 1e-6)

    @property
    def landmarks(self) -> set[str]:
        """The folded names by which a header is known."""
        options = self.options
        names = (*(self.names or ()), *(options.time or ()), *(options.tag or ()), options.value or "")
        return {fold(name) for name in names} - {""}


@dataclass
class Extract:
    """What one file holds of the request: streams, or else runs of consecutive samples."""

    source: str
    names: tuple[str, ...]
    available: Sequence[str]
    """The names to choose from."""
    advice: str = ""
    streams: list[TimeSeries] = field(default_factory=list)
    runs: list[Floats] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    """Of the tags whose cells have one."""
    words: dict[str, set[str]] = field(default_factory=dict)
    """Of the tags that hold words which need the spec's `modes`."""
