"""The spec's [data] table: how to read the history files."""

from dataclasses import dataclass

from .section import Section


@dataclass(frozen=True)
class DataOptions:
    """What a file does not say about itself. None leaves the matter to the reader."""

    time: str | None = None


def parse_data_options(spec: Section) -> DataOptions:
    data = spec.section("data", ["time"])
    return DataOptions(time=data.text("time"))
