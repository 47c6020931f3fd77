"""Put a stream in time order, with each stamp once."""

from dataclasses import replace

import numpy as np

from ....protocol.arrays import Ints
from ....protocol.errors import DataError
from ....protocol.spec.data_options import DataOptions
from ..cells.names import counted
from .period import sampling
from .stamps import Stamps, TimeKind
from .streams import TimeSeries, concatenated, last_valid
from .zones import in_zone, repeated_hour, skipped_hour

_ZONE_ADVICE = 'set `timezone` under [data], such as "Europe/Berlin" or "America/Chicago"'


def in_order(
    stream: TimeSeries, options: DataOptions, notes: list[str], advice: str = ""
) -> list[TimeSeries]:
    """A file's stream as sorted recordings: one, unless its elapsed time starts over.

    `advice` says what else to try if many stamps are repeated.
    """
    intervals = np.diff(stream.stamps.micros)
    backwards = (intervals < 0).sum() > 4 * (intervals > 0).sum()
    if backwards:
        stream = stream.take(slice(None, None, -1))
        notes.append(f"{stream.source}: the rows run backwards in time, and were reversed.")
    if stream.stamps.kind is TimeKind.LOCAL and (zone := stream.stamps.zone or options.timezone):
        stream = replace(stream, stamps=in_zone(stream.stamps, zone, stream.source))
    starts = _fresh_starts(stream.stamps)
    if len(starts) > 1:
        notes.append(
            f"{stream.source}: the time starts over, so there are {len(starts)} separate recordings."
        )
    recordings = []
    for start, stop in zip(starts, [*starts[1:], len(stream)], strict=True):
        part = stream.take(slice(start, stop))
        if late := int((np.diff(part.stamps.micros) < 0).sum()):
            notes.append(f"{part.source}: sorted the rows, as {counted(late, 'stamp')} stepped back in time.")
        recordings.append(merge_repeats(part, options, notes, advice))
    return recordings


def merge_repeats(stream: TimeSeries, options: DataOptions, notes: list[str], advice: str = "") -> TimeSeries:
    """Sort, and make one row of those that share a stamp."""
    unsorted = stream.stamps.micros
    if (np.diff(unsorted) > 0).all():
        return stream
    ordered = stream.take(np.argsort(unsorted, kind="stable"))
    first, last, clashes = _first_and_last(ordered)
    if options.repeated is None:
        _refuse_if_systematic(last, unsorted, clashes, advice)
    if repeats := len(stream) - len(last):
        outcome = "none disagreed"
        if len(clashes):
            outcome = (
                f"at {counted(len(clashes), 'stamp')}, from {last.stamps.label(clashes[0])}, they disagreed "
                f"and the {options.repeated or 'last'} reading was kept"
            )
        notes.append(f"{stream.source}: merged {counted(repeats, 'row')} with a repeated stamp; {outcome}.")
    return first if options.repeated == "first" else last


def separate_runs(one: TimeSeries, other: TimeSeries) -> bool:
    """Whether overlapping streams of the same names are two runs on one clock, not two exports of one."""
    both = concatenated([one, other])
    _, merged, clashes = _first_and_last(both.take(np.argsort(both.stamps.micros, kind="stable")))
    shared = len(both) - len(merged)
    if not both.stamps.dated:
        return 2 * len(clashes) >= shared
    return 2 * len(clashes) > shared and len(clashes) > max(1, min(len(one), len(other)) // 10)


def note_skipped_hour(stream: TimeSeries, notes: list[str]) -> None:
    if stream.stamps.kind is TimeKind.LOCAL and stream.sampling.regular:
        row = skipped_hour(stream.stamps.micros, stream.sampling.period)
        if row is not None:
            notes.append(
                f"{stream.source}: the hour after {stream.stamps.label(row)} is absent and counts as a gap. "
                f"If the clocks went forward then, {_ZONE_ADVICE}."
            )


def _first_and_last(ordered: TimeSeries) -> tuple[TimeSeries, TimeSeries, Ints]:
    """The stream with the first and with the last reading of each stamp, and the rows where they differ."""
    times = ordered.stamps.micros
    rows, last = last_valid(times, ordered.values)
    first = last_valid(-times[::-1], ordered.values[::-1])[1][::-1]
    clashes = np.flatnonzero((np.abs(first - last) > 1e-9 * np.abs(last)).any(axis=1))
    kept = replace(ordered, values=last, stamps=ordered.stamps.take(rows))
    return replace(kept, values=first), kept, clashes


def _refuse_if_systematic(merged: TimeSeries, unsorted: Ints, clashes: Ints, advice: str) -> None:
    stamps = merged.stamps
    if stamps.kind is TimeKind.LOCAL:
        twice = repeated_hour(unsorted, stamps.micros[clashes], sampling(stamps.micros).period)
        if twice is not None:
            raise DataError(
                f"{merged.source}: the hour around {stamps.label(np.searchsorted(stamps.micros, twice))} "
                f"appears twice, as when daylight saving ends. To tell the two apart, {_ZONE_ADVICE}."
            )
    if len(clashes) > max(3, len(merged) // 20) or 2 * len(clashes) > len(merged) < len(unsorted) - 1:
        raise DataError(
            f"{merged.source}: {counted(len(clashes), 'stamp')}, from "
            f"{stamps.label(clashes[0])}, are repeated "
            f"with different readings. {advice}If the stamps are coarser than the sampling, set time = false "
            'under [data]; to keep one reading of each, set repeated = "first" or "last".'
        )


def _fresh_starts(stamps: Stamps) -> list[int]:
    """The first row of each run, where elapsed time falls back to about its start and rises again."""
    times = stamps.micros
    back = np.flatnonzero(np.diff(times) < 0) + 1
    if stamps.dated or not len(back) or np.diff([0, *back, len(times)]).min() < 3:
        return [0]
    restarts = (
        (times[back] <= times[1]) & (times[back + 2] <= times[back - 1]) & (times[back + 1] >= times[0])
    )
    return [0, *back.tolist()] if restarts.all() else [0]
