"""Give a year to dates that are written without one."""

import numpy as np
import pandas as pd

from ....protocol.arrays import Floats, Ints

LEAP_YEAR = 1972
"""Every day and month exist in it."""
_PLAIN_YEAR = 1970


def in_years(days: Floats, which: Ints, first_year: int | None) -> Floats:
    """Move days of `LEAP_YEAR`, counted from 1970, into the first year or the one after.

    `which` gives each row's day. A recording starts after the longest stretch of the calendar that it
    leaves out, or at its oldest row if it goes all the way round.
    """
    known = ~np.isnan(days)
    if not known.any():
        return days
    distinct, rows = np.unique(days[known]), days[which][known[which]]
    gaps = np.diff(distinct, prepend=distinct[-1] - 366)
    steps = np.diff(rows)
    oldest = rows[-1] if (steps < 0).sum() > (steps > 0).sum() else rows[0]
    later = days[known] < (distinct[np.argmax(gaps)] if gaps.max() > 31 else oldest)
    dates = pd.DatetimeIndex(days[known].astype(np.int64).astype("datetime64[D]"))
    if first_year is None:
        leap = (dates.month == 2) & (dates.day == 29)
        first_year = LEAP_YEAR - int(later[leap][0]) if leap.any() else _PLAIN_YEAR
    parts = pd.DataFrame({"year": first_year + later, "month": dates.month, "day": dates.day})
    moved = np.full(len(days), np.nan)
    moved[known] = (pd.to_datetime(parts, errors="coerce") - pd.Timestamp(0)).dt.days
    return moved
