"""Points in time as arrays, and the text that they are written out as."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import overload

import numpy as np

from ....protocol.arrays import Floats, Ints, Mask

SECOND = 1_000_000
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND
_CHUNK = 4096


class TimeKind(Enum):
    """Stamps can be compared only within a kind. The value describes it in a message."""

    LOCAL = "dates without a time zone"
    ZONED = "dates with a time zone"
    ELAPSED = "elapsed time"
    COUNTED = "sample numbers"


@dataclass(frozen=True)
class Stamps:
    kind: TimeKind
    micros: Ints
    """Microseconds, in UTC where ZONED."""
    offsets: Ints | None = None
    """Microseconds by which the wall clock leads UTC."""
    numbers: Floats | None = None
    """The stamps as the file gives them, where it gives numbers."""
    unit: float = SECOND
    """Microseconds in one of `numbers`."""
    dates_only: bool = False
    zulu: bool = False
    """The file writes Z for +00:00."""
    day_first: bool | None = None
    """Where the file's dates are spelled in a way that needs this."""
    yearless: bool = False
    """The year is a stand-in."""
    zone: str | None = None
    """Where LOCAL stamps name one, such as Europe/Berlin."""

    def __len__(self) -> int:
        return len(self.micros)

    @property
    def dated(self) -> bool:
        return self.kind in (TimeKind.LOCAL, TimeKind.ZONED)

    def take(self, rows: Ints | Mask | slice) -> "Stamps":
        return replace(
            self,
            micros=self.micros[rows],
            offsets=None if self.offsets is None else self.offsets[rows],
            numbers=None if self.numbers is None else self.numbers[rows],
        )

    def shifted(self, micros: Ints) -> "Stamps":
        numbers = self.numbers
        if numbers is not None:
            numbers = np.where(micros == 0, numbers, np.round(numbers + micros / self.unit, 9))
        return replace(self, micros=self.micros + micros, numbers=numbers)

    def label(self, row: int | np.integer) -> str:
        return Labels(self.take(np.array([row])))[0]


def joined(parts: Sequence[Stamps]) -> Stamps:
    first = parts[0]
    if len(parts) == 1:
        return first
    offsets = [part.offsets for part in parts if part.offsets is not None]
    numbers = [part.numbers * (part.unit / first.unit) for part in parts if part.numbers is not None]
    return replace(
        first,
        micros=np.concatenate([part.micros for part in parts]),
        offsets=np.concatenate(offsets) if offsets else None,
        numbers=np.concatenate(numbers) if len(numbers) == len(parts) else None,
        dates_only=all(part.dates_only for part in parts),
    )


def duration(micros: float) -> str:
    """Such as "90 s" or "15 min"."""
    for unit, name in ((DAY, "d"), (HOUR, "h"), (MINUTE, "min")):
        if micros >= unit and micros % unit == 0:
            return f"{micros / unit:g} {name}"
    return f"{micros / SECOND:.6g} s"


class Labels(Sequence[str]):
    """ISO 8601 on the file's own wall clock, or its own numbers. The text is made on demand."""

    def __init__(self, stamps: Stamps) -> None:
        self._stamps = stamps
        self._wall = stamps.micros if stamps.offsets is None else stamps.micros + stamps.offsets
        units = (("D", DAY), ("s", SECOND), ("ms", 1000), ("us", 1))[not stamps.dates_only :]
        self._resolution = next(name for name, size in units if not (self._wall % size).any())
        self._cached: tuple[int, list[str]] = (-1, [])

    def __len__(self) -> int:
        return len(self._wall)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return self._format(index)
        chunk, within = divmod(range(len(self))[index], _CHUNK)
        if (cached := self._cached)[0] != chunk:
            cached = self._cached = (chunk, self._format(slice(chunk * _CHUNK, (chunk + 1) * _CHUNK)))
        return cached[1][within]

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), _CHUNK):
            yield from self._format(slice(start, start + _CHUNK))

    def _format(self, rows: slice) -> list[str]:
        stamps = self._stamps
        if stamps.numbers is not None:
            return [repr(number).removesuffix(".0") for number in stamps.numbers[rows].tolist()]
        moments = self._wall[rows].astype("datetime64[us]").astype(f"datetime64[{self._resolution}]")
        texts: list[str] = moments.astype(str).tolist()
        if stamps.offsets is None or self._resolution == "D":
            return texts
        offsets = stamps.offsets[rows].tolist()
        suffixes = {offset: self._suffix(offset) for offset in set(offsets)}
        return [text + suffixes[offset] for text, offset in zip(texts, offsets, strict=True)]

    def _suffix(self, offset: int) -> str:
        if offset == 0 and self._stamps.zulu:
            return "Z"
        hours, minutes = divmod(abs(offset) // MINUTE, 60)
        return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"
