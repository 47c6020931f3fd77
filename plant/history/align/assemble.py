"""Make one table of what several files hold: joined in time, aligned, or as separate recordings."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ....protocol.errors import DataError, suggest
from ....protocol.spec.plant_spec import lab_columns
from ....protocol.table import Table
from ..cells.limits import MAX_CELLS, check_size
from ..cells.names import counted, listing
from ..tags.request import Extract, TagRequest
from ..time.ordering import merge_repeats, note_skipped_hour, separate_runs
from ..time.stamps import SECOND, Labels, TimeKind, duration, joined
from ..time.streams import TimeSeries, concatenated, describe_sources
from .grid import Recording, check_clock, leading, on_grid, period_of


def assemble(
    extracts: Sequence[Extract], required: Sequence[str], request: TagRequest, notes: list[str]
) -> Table:
    source = describe_sources([extract.source for extract in extracts])
    present = dict.fromkeys(name for extract in extracts for name in extract.names)
    for name in required:
        if name not in present:
            raise _absent(name, [n for n in required if n not in present], extracts, source)
    names = [name for name in request.names or present if name in present]
    for extract in extracts:
        if not extract.runs and not extract.streams:
            raise DataError(
                f"{extract.source}: it holds no readings of the spec's columns. Leave it out.{extract.advice}"
            )
    timed = [extract for extract in extracts if extract.streams]
    period = request.period
    if not timed:
        recordings = [
            part for extract in extracts for part in _consecutive(extract, names, required, request)
        ]
        if len(recordings) > 1:
            notes.append(
                f"{source}: there is no time column, so these are {len(recordings)} separate recordings."
            )
    elif len(timed) < len(extracts):
        untimed = next(extract for extract in extracts if extract.runs)
        raise DataError(
            f"{untimed.source} has no time column, while {timed[0].source} has. Add one, or set time = false "
            "under [data] to take each file as a separate recording."
        )
    else:
        recordings, period = _timed([stream for e in extracts for stream in e.streams], names, request, notes)
    check_size(source, sum(part.values.size for part in recordings), MAX_CELLS, "cells")
    values = recordings[0].values if len(recordings) == 1 else np.concatenate([r.values for r in recordings])
    blank = np.isnan(values)
    if blank.all():
        raise DataError(f"{source}: there is not one reading of {listing(names)}. Check the export.")
    sparse = {name for lab in request.labs for name in (lab, *lab_columns(lab))}
    counts = {
        name: n for name, n in zip(names, blank.sum(axis=0).tolist(), strict=True) if name not in sparse
    }
    if request.names is not None and any(counts.values()):
        notes.append(_blanks(source, list(counts), list(counts.values()), len(values)))
    stamps = [part.stamps for part in recordings if part.stamps is not None]
    return Table(
        columns=tuple(names),
        values=values,
        steps=np.concatenate([part.steps for part in recordings]),
        times=Labels(joined(stamps)) if stamps else None,
        period=None if period is None else period / SECOND,
        source=source,
        notes=tuple(dict.fromkeys(notes)),
    )


def _absent(name: str, missing: Sequence[str], extracts: Sequence[Extract], source: str) -> DataError:
    hint = suggest(name, (other for extract in extracts for other in extract.available))
    also = f" Also absent: {listing(missing[1:])}." if len(missing) > 1 else ""
    advice = "".join(dict.fromkeys(extract.advice for extract in extracts))
    return DataError(f"{source}: there is no column {name!r}. {hint}{also}{advice}")


def _blanks(source: str, names: Sequence[str], counts: Sequence[int], rows: int) -> str:
    worst = sorted((i for i, count in enumerate(counts) if count), key=lambda i: -counts[i])
    text = (
        f"{source}: {sum(counts):,} of {counted(rows * len(names), 'cell')} have no "
        f"reading, in {listing(names[i] for i in worst)}."
    )
    empty = [names[i] for i in worst if counts[i] == rows]
    return f"{text} There is none at all of {listing(empty)}." if empty else text


def _consecutive(
    extract: Extract, names: Sequence[str], required: Sequence[str], request: TagRequest
) -> list[Recording]:
    if missing := [name for name in required if name not in extract.names]:
        error = _absent(missing[0], missing, [extract], extract.source)
        raise DataError(f"{error} Files without a time column cannot be aligned, so each needs every column.")
    position = {name: i for i, name in enumerate(names)}
    recordings = []
    for run in extract.runs:
        values = run
        if list(extract.names) != list(names):
            values = np.full((len(run), len(names)), np.nan)
            values[:, [position[name] for name in extract.names]] = run
        for name in request.labs.keys() & position.keys():
            if request.period and (lag := request.lag(name, request.period)):
                column = values[:, position[name]]
                column[:] = np.append(column, np.full(min(lag, len(run)), np.nan))[-len(run) :]
        recordings.append(Recording(values, np.minimum(np.arange(len(run), dtype=np.int64), 1), None))
    return recordings


def _timed(
    streams: Sequence[TimeSeries], names: Sequence[str], request: TagRequest, notes: list[str]
) -> tuple[list[Recording], float | None]:
    first = streams[0]
    for stream in streams:
        if stream.stamps.kind is not first.stamps.kind:
            zoned = stream.stamps.dated and first.stamps.dated
            raise DataError(
                f"{first.source} has {first.stamps.kind.value}, while {stream.source} has "
                f"{stream.stamps.kind.value}. "
                + ("Set `timezone` under [data]." if zoned else "Export them with the same kind of time.")
            )
    groups: dict[frozenset[str], list[TimeSeries]] = {}
    for stream in streams:
        groups.setdefault(frozenset(stream.names), []).append(_in_order_of(stream, names))
    timelines = _timelines(list(groups.values()), request, notes)
    lead = leading([stream for timeline in timelines for stream in timeline], request.period, request)
    counted_only = first.stamps.kind is TimeKind.COUNTED
    period = request.period or (None if counted_only else period_of(lead))
    tick = period or SECOND
    if tick < 1:
        raise DataError(
            f"{first.source}: stamps are read to the microsecond, which is longer than the "
            f"sampling period of {duration(tick)}. Set time = false under [data]."
        )
    for stream in streams:
        if not (set(stream.names).isdisjoint(lead.names) or request.only_results(stream)):
            check_clock(stream, tick, notes)
    note_skipped_hour(lead, notes)
    for timeline in timelines:
        _check_overlap(timeline, request)
    return [on_grid(timeline, names, tick, request, notes) for timeline in timelines], period


def _in_order_of(stream: TimeSeries, names: Sequence[str]) -> TimeSeries:
    if len(stream.names) == 1:
        return stream
    position = {name: i for i, name in enumerate(stream.names)}
    ordered = tuple(name for name in names if name in position)
    if ordered == stream.names:
        return stream
    return TimeSeries(
        stream.source, ordered, stream.values[:, [position[name] for name in ordered]], stream.stamps
    )


def _timelines(
    groups: Sequence[list[TimeSeries]], request: TagRequest, notes: list[str]
) -> list[list[TimeSeries]]:
    """The streams of each recording. Each group holds the streams of one set of names."""
    streams = [stream for group in groups for stream in group]
    if not _rival_runs(streams, request):
        return [[merge_repeats(concatenated(_by_start(group)), request.options, notes) for group in groups]]
    timelines: dict[tuple[str, int], list[TimeSeries]] = {}
    seen: Counter[tuple[str, tuple[str, ...]]] = Counter()
    for stream in streams:
        timelines.setdefault((stream.source, seen[stream.source, stream.names]), []).append(stream)
        seen[stream.source, stream.names] += 1
    tags = [{name for stream in timeline for name in stream.names} for timeline in timelines.values()]
    source = describe_sources([stream.source for stream in streams])
    if not set.intersection(*tags):
        raise DataError(
            f"{source}: some files give different readings of one tag at the same times, and others hold "
            'other tags. Give each recording as one file, or set repeated = "first" or "last" under [data].'
        )
    if len({stream.source for stream in streams}) > 1:
        notes.append(
            f"{source}: their times overlap and their readings differ, so they are separate recordings."
        )
    return list(timelines.values())


def _rival_runs(streams: Sequence[TimeSeries], request: TagRequest) -> bool:
    """Whether streams tell different stories of one tag over one stretch of time."""
    if request.options.repeated is not None and streams[0].stamps.dated:
        return False
    holders: dict[str, list[TimeSeries]] = {}
    for stream in streams:
        for name in stream.names:
            holders.setdefault(name, []).append(stream)
    pairs = {pair for holding in holders.values() for pair in pairwise(_by_start(holding))}
    for one, other in pairs:
        if other.stamps.micros[0] < one.stamps.micros[-1]:
            shared = [name for name in one.names if name in other.names]
            if separate_runs(_in_order_of(one, shared), _in_order_of(other, shared)):
                return True
    return False


def _by_start(streams: Sequence[TimeSeries]) -> list[TimeSeries]:
    return sorted(streams, key=lambda stream: stream.stamps.micros[0])


def _check_overlap(streams: Sequence[TimeSeries], request: TagRequest) -> None:
    """Files of different tags that share no time are usually on different zones, date orders or units."""
    lead = leading(streams, request.period, request)
    streams = [stream for stream in streams if stream is lead or not request.only_results(stream)]
    related = [
        s.stamps.micros for s in streams if s.source == lead.source or not set(s.names).isdisjoint(lead.names)
    ]
    start, end = min(times[0] for times in related), max(times[-1] for times in related)
    for source in dict.fromkeys(stream.source for stream in streams):
        own = [stream for stream in streams if stream.source == source]
        if all(len(s) > 1 and (s.stamps.micros[0] > end or s.stamps.micros[-1] < start) for s in own):
            elsewhere = {name for stream in streams if stream.source != source for name in stream.names}
            if elsewhere.isdisjoint(name for stream in own for name in stream.names):
                spans = [
                    f"{s.source} runs from {s.stamps.label(0)} to {s.stamps.label(-1)}"
                    for s in (own[0], lead)
                ]
                raise DataError(
                    f"{spans[0]}, while {spans[1]}, so they cannot be aligned. Export the same span of each."
                )
