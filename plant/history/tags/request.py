"""The tags that are requested from a file, and those that were found in it."""

from collections.abc import Collection, Sequence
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
