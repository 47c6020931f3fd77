"""Handle the jumps that daylight saving time causes in local time stamps."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ....protocol.arrays import Ints, Mask
from ....protocol.errors import DataError
from ....protocol.spec.data_options import zone_named
from .stamps import DAY, HOUR, Stamps, TimeKind


def in_zone(stamps: Stamps, name: str, source: str) -> Stamps:
    """Local stamps, in the file's order, as instants. That order tells the two passes of a repeated hour."""
    wall = pd.DatetimeIndex(stamps.micros.astype("datetime64[us]"))

    def instants(summer: bool) -> Ints:
        zoned = wall.tz_localize(zone_named(name), ambiguous=np.full(len(wall), summer), nonexistent="NaT")
        if zoned.hasnans:
            raise DataError(
                f"{source}: {stamps.label(np.argmax(zoned.isna()))} does not exist in {name}, "
                "where the clocks "
                'skip that hour. If the logger ignores daylight saving, set timezone = "+01:00" or the like.'
            )
        return zoned.tz_convert(None).to_numpy("datetime64[us]").astype(np.int64)

    one, other = instants(True), instants(False)
    micros, later = np.minimum(one, other), np.maximum(one, other)
    doubtful = np.flatnonzero(micros != later)
    days = stamps.micros[doubtful] // DAY
    for day in np.unique(days):
        rows = doubtful[days == day]
        back = np.flatnonzero(np.diff(stamps.micros[rows]) < 0)
        second = rows[back[0] + 1 :] if len(back) == 1 else rows[wall[rows].duplicated()]
        micros[second] = later[second]
    return replace(stamps, kind=TimeKind.ZONED, micros=micros, offsets=stamps.micros - micros)


def repeated_hour(wall: Ints, clashes: Ints, period: float) -> int | None:
    """A wall time in an hour that the clock seems to pass twice.

    `wall` is in the file's order, and `clashes` holds the stamps that appear twice with different readings.
    """
    back = np.flatnonzero(np.diff(wall) < 0)
    drops = wall[back] - wall[back + 1]
    set_back = _changeover_night(wall[back]) & (drops <= HOUR) & (drops + 1.5 * period >= 0.9 * HOUR)
    if 2 * set_back.sum() >= len(back) > 0:
        return int(wall[back[set_back][0] + 1])
    nightly = clashes[_changeover_night(clashes)]
    if period <= HOUR and len(nightly) * period >= 0.75 * HOUR and 2 * len(nightly) >= len(clashes):
        return int(nightly[0])
    return None


def skipped_hour(wall: Ints, period: float) -> int | None:
    """The row before an hour that a sorted wall clock seems to skip."""
    skips = np.flatnonzero(np.abs(np.diff(wall) - HOUR - period) < min(period, HOUR) / 2)
    skips = skips[_changeover_night(wall[skips])]
    return int(skips[0]) if len(skips) and period <= HOUR else None


def _changeover_night(wall: Ints) -> Mask:
    """Clocks change between 23:00 and 04:00, on a night from Saturday to Sunday in spring or autumn."""
    moments = pd.DatetimeIndex((wall + HOUR).astype("datetime64[us]"))
    return np.asarray((moments.day_of_week == 6) & (moments.hour < 5) & moments.month.isin((3, 4, 9, 10, 11)))
