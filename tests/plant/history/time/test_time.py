"""Date spellings, numeric time, zones, order, and the sampling period."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from koopmesh.protocol.errors import DataError

TIMES = pd.date_range("2024-03-14 23:00", periods=5, freq="30min")
BERLIN = {
    "autumn": pd.date_range("2023-10-29 00:00", periods=20, freq="15min", tz="Europe/Berlin"),
    "autumn, hourly": pd.date_range("2023-10-28 22:00", periods=9, freq="h", tz="Europe/Berlin"),
    "spring": pd.date_range("2024-03-31 00:00", periods=20, freq="15min", tz="Europe/Berlin"),
}


def csv(stamps, name="time", values=None):
    rows = zip(stamps, range(len(stamps)) if values is None else values, strict=True)
    return f"{name};a;b\n" + "".join(f"{stamp};{value};0\n" for stamp, value in rows)


def iso(times):
    return [time.isoformat() for time in times]


def after(seconds):
    return iso(pd.Timestamp("2024-06-05") + pd.to_timedelta(seconds, unit="s"))


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S,000",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M",
        "%d-%b-%y %H:%M:%S",
        "%a, %d %B %Y %H:%M",
        "%b %d, %Y %I:%M %p",
        "%Y%m%d%H%M",
        "%Y%m%dT%H%M%S",
        "%Y年%m月%d日 %H:%M",
        "%Y-%m-%d %H:%M CST",
        "%a %b %d %H:%M:%S EDT %Y",
        "%a %b %d %H:%M:%S %Y",
        "%Y-%m-%d %H:%M:%S W. Europe Standard Time",
        "%Y-%m-%d %H:%M (Eastern Daylight Time)",
        "%H:%M:%S %d/%m/%Y",
        "%d.%m.%Y %H.%M.%S",
        "%d.%m.%Y %H.%M",
        "%d/%m/%Y %Hh%M",
        "%Y-%m-%d-%H.%M.%S.%f",
        "Do, %d. März %Y %H:%M",
    ],
)
def test_date_spellings(read, pattern):
    table = read(csv(TIMES.strftime(pattern), "Erfasst"))
    assert (list(table.times), table.period) == (iso(TIMES), 1800)


@pytest.mark.parametrize("pattern", ["%d.%m.%Y;%H:%M", "%d/%m/%Y;%H.%M.%S", "%d.%m.%y;%H.%M", "%d.%m.;%H:%M"])
def test_a_date_column_and_a_time_column(read, pattern):
    assert list(read(csv(TIMES.strftime(pattern), "Date;Time"), year=2024).times) == iso(TIMES)


def test_a_later_column_that_falls_evenly(read):
    text = "a;b;x\n" + "".join(f"{k * k};0;{60 * k}\n" for k in range(5, -1, -1))
    with pytest.raises(DataError, match=r"'x' falls in even steps.*time = false"):
        read(text)
    for table in (read(text, time="x"), read(text.replace("x", "Laufzeit"))):
        assert table.values[:, 0].tolist() == [0, 1, 4, 9, 16, 25]
    assert read(text, time=False).values[0, 0] == 25


def test_dotted_times_that_could_be_dates(read):
    times = pd.date_range("2024-03-14 10:10:10", periods=5, freq="s")
    assert list(read(csv(times.strftime("%d.%m.%y;%H.%M.%S"), "Datum;Zeit")).times) == iso(times)
    assert read(csv(TIMES.strftime("%H.%M.%S"))).period == 1800
    assert read(csv(["13.03.24", "14.03.24", "15.03.24"])).times[0] == "2024-03-13"


@pytest.mark.parametrize("pattern", [" %m/%d  %H:%M:%S", "%d.%m. %H:%M", "%b %d %H:%M:%S", "%d-%b %H:%M"])
@pytest.mark.parametrize(
    ("start", "stand_in"), [("2023-12-31", "1970"), ("2024-02-28", "1972"), ("2023-02-28", "1970")]
)
def test_dates_without_a_year(read, pattern, start, stand_in):
    times = pd.date_range(start, periods=9, freq="6h")
    for stamps in (times.strftime(pattern), times.strftime(pattern)[::-1]):
        table = read(csv(stamps))
        assert (table.times[0][:4], table.steps.tolist()) == (stand_in, [0, *[1] * 8])
        assert "have no year" in table.notes[0]
        assert list(read(csv(stamps), year=times[0].year).times) == iso(times)


def test_a_whole_year_without_its_number_that_ends_at_24(read):
    days = pd.date_range("2022-07-01", periods=365)
    table = read(csv(days.strftime("%m/%d  24:00:00")), year=2022)
    assert list(table.times) == iso(days + pd.Timedelta(days=1))


@pytest.mark.parametrize(
    ("name", "start", "step"),
    [
        ("ts", 1710446400000, 60000),
        ("TS", 1710446400, 60),
        ("x", 1710446400, 60),
        ("recorded", 1710446400 * 10**9, 60 * 10**9),
        ("key", 202403141000, 1),
        ("Zeitpunkt", 45365.5, 1 / 1440),
        ("t", 0, 60),
        ("Tiempo", 0, 60),
        ("x", 0, 60),
        ("k", 0, 1),
    ],
)
def test_newest_first_with_a_number_for_the_time(read, name, start, step):
    ticks = [9, 8, 7, 6, 5, 2, 1, 0]
    table = read(csv([start + step * k for k in ticks], name, ticks), period=60)
    assert (table.values[:, 0].tolist(), table.steps.tolist()) == (ticks[::-1], [0, 1, 1, 3, 1, 1, 1, 1])


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("life", range(9, 0, -1)),
        ("x", range(0, 90, 10)),
        ("ClockTime", [0, 1, 0]),
        ("at", ["W11-4 10:00"] * 3),
    ],
)
def test_a_column_that_may_be_the_time_is_named(read, name, cells):
    text = f"a;b;{name}\n" + "".join(f"{i};0;{cell}\n" for i, cell in enumerate(cells))
    table = read(text)
    assert table.values[:, 0].tolist() == list(range(len(cells)))
    assert f"{name!r} may give the time" in table.notes[0]
    assert read(text, time=False).notes == ()


def test_a_column_for_each_part_of_the_date(read):
    assert list(read(csv(TIMES.strftime("%Y;%m;%d;%H;%M"), "Year;Month;Day;Hour;Minute")).times) == iso(TIMES)


def test_the_unit_of_time_may_stand_in_a_row_of_units(read):
    assert read("time,a,b\nmin,K,K\n0,1,2\n5,3,4\n").period == 300


def test_midnight_without_its_time_or_as_24(read):
    for midnight in ("2024-03-15", "2024-03-14 24:00"):
        assert list(read(csv(["2024-03-14 23:30", midnight, "2024-03-15 00:30"])).times) == iso(TIMES[1:4])


def test_an_unknown_spelling_takes_a_pattern(read):
    text = csv(TIMES.strftime("%j/%Y %Hh%M"))
    with pytest.raises(DataError, match=r"line 2, column 'time'.*time_format"):
        read(text)
    assert list(read(text, time_format="%j/%Y %Hh%M").times) == iso(TIMES)
    assert read(text, time=False).times is None


def test_day_and_month_are_not_guessed(read):
    text = csv(["01/02/2024", "01/03/2024", "01/04/2024"])
    with pytest.raises(DataError, match=r"line 2.*day_first"):
        read(text)
    assert list(read(text, day_first=False).times) == ["2024-01-02", "2024-01-03", "2024-01-04"]
    assert read(text, day_first=True).times[-1] == "2024-04-01"
    with pytest.raises(DataError, match="yet other dates have the month first"):
        read(csv(["13/01/2024", "01/14/2024"]))
    with pytest.raises(DataError, match="may start with the year"):
        read(csv(["24-01-13", "24-01-14"]))


@pytest.mark.parametrize("pattern", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_samples_through_midnight_settle_day_and_month(read, pattern):
    times = TIMES - pd.Timedelta(days=10)
    assert list(read(csv(times.strftime(pattern))).times) == iso(times)


@pytest.mark.parametrize(
    ("name", "step", "given", "period"),
    [
        ("time (s)", 90, None, 90),
        ("Time [min]", 1.5, None, 90),
        ("t_h", 0.025, 90, 90),
        ("time since start (ms)", 250, None, 0.25),
        ("time", 90, None, 90),
        ("time", 0.025, 90, 90),
        ("time", 1, 90, 90),
        ("sample", 1, None, None),
        ("k", 1, 7, 7),
    ],
)
def test_numeric_time_keeps_its_numbers(read, name, step, given, period):
    stamps = [f"{step * k:g}" for k in (0, 1, 2, 3, 6, 7)]
    table = read(csv(stamps, name), period=given)
    assert (list(table.times), table.steps.tolist(), table.period) == (stamps, [0, 1, 1, 1, 3, 1], period)


def test_numeric_time_that_fits_no_unit_is_refused(read):
    with pytest.raises(DataError, match=r"steps of 7.*time_unit"):
        read(csv([0, 7, 14]), period=60)


def test_unix_time_spreadsheet_dates_and_times_of_day(read):
    unix = [str(int(time.timestamp())) for time in TIMES]
    table = read(csv(unix))
    assert (list(table.times), table.period) == (unix, 1800)
    serial = [f"{(time - pd.Timestamp('1899-12-30')) / pd.Timedelta(days=1):.6f}" for time in TIMES]
    assert list(read(csv(serial)).times) == iso(TIMES)
    assert read(csv(TIMES.strftime("%H:%M"))).steps.tolist() == [0, 1, 1, 1, 1]


@pytest.mark.parametrize("times", BERLIN.values(), ids=BERLIN)
def test_daylight_saving_is_followed_by_offset_abbreviation_or_option(read, times):
    for text, options in (
        (csv(iso(times)), {}),
        (csv(times.strftime("%d.%m.%Y %H:%M %Z")), {}),
        (csv(times.strftime("%a %b %d %H:%M:%S %Z %Y")), {}),
        (csv(times.strftime("%a %b %d %Y %H:%M:%S GMT%z (Central European Time)")), {}),
        (csv([f"{stamp}[Europe/Berlin]" for stamp in iso(times)]), {}),
        (csv(times.strftime("%Y-%m-%d %H:%M Europe/Berlin")), {}),
        (csv([f"{t:%F %R} Central European {'Summer' if t.dst() else 'Standard'} Time" for t in times]), {}),
        (csv(times.strftime("%Y-%m-%d %H:%M")), {"timezone": "Europe/Berlin"}),
        (
            csv(times.strftime("%Y-%m-%d %H:%M")[::-1], values=range(len(times))[::-1]),
            {"timezone": "Europe/Berlin"},
        ),
    ):
        table = read(text, **options)
        assert list(table.times) == iso(times)
        assert table.values[:, 0].tolist() == list(range(len(times)))
        assert (table.steps[1:] == 1).all()


@pytest.mark.parametrize("season", ["autumn", "autumn, hourly"])
def test_a_repeated_hour_needs_a_zone(read, season):
    with pytest.raises(DataError, match=r"02:00:00 appears twice.*`timezone`"):
        read(csv(BERLIN[season].strftime("%Y-%m-%d %H:%M")))


def test_a_skipped_hour_is_a_gap_with_a_hint_and_a_wrong_zone_is_refused(read):
    table = read(csv(BERLIN["spring"].strftime("%Y-%m-%d %H:%M")))
    assert table.steps.max() == 5 and "`timezone`" in " ".join(table.notes)
    steady = csv(iso(pd.date_range("2024-03-31", periods=5, freq="h")))
    with pytest.raises(DataError, match="02:00:00 does not exist in Europe/Berlin"):
        read(steady, timezone="Europe/Berlin")
    assert read(steady, timezone="+01:00").times[2] == "2024-03-31T02:00:00+01:00"


def test_labels_keep_z_and_fractions_and_index_like_a_list(read):
    stamps = [f"{t}Z" for t in np.datetime64("2024-01-01T00:00:00.000") + np.arange(5000) * 250]
    times = read(csv(stamps)).times
    assert list(times) == stamps
    assert (times[4999], times[3], times[-2], times[10:20:3]) == (
        stamps[4999],
        stamps[3],
        stamps[-2],
        stamps[10:20:3],
    )


def test_rows_are_sorted_and_repeats_merged(read):
    table = read(csv(after([120, 0, 60, 60, 180, 180, 240]), values=[2, 0, 1, "", 9, 3, 4]))
    assert table.values[:, 0].tolist() == [0, 1, 2, 3, 4]
    assert "merged 2 rows with a repeated stamp; at 1 stamp" in " ".join(table.notes)


def test_stamps_coarser_than_the_sampling_need_a_choice(read):
    text = csv(after(np.repeat(np.arange(6) * 60, 2)))
    with pytest.raises(DataError, match=r"6 stamps.*repeated ="):
        read(text)
    assert read(text, repeated="first").values[:, 0].tolist() == [0, 2, 4, 6, 8, 10]


def test_a_row_without_a_time_is_set_aside(read):
    stamps = after(np.arange(5) * 60)
    table = read(csv([*stamps[:2], "2024-06-35 00:02", *stamps[3:]]))
    assert table.steps.tolist() == [0, 1, 2, 1]
    assert "1 row without a readable time, from line 4" in table.notes[0]


@pytest.mark.parametrize("seed", range(5))
def test_jitter_and_gaps_give_the_true_steps_and_keep_the_stamps(read, seed):
    random = np.random.default_rng(seed)
    ticks = np.flatnonzero(random.random(400) > 0.15)
    stamps = after(ticks * 60 + random.integers(-12, 13, len(ticks)))
    table = read(csv(stamps))
    assert (table.period, list(table.times)) == (60, stamps)
    assert_array_equal(table.steps[1:], np.diff(ticks))


def test_a_drifting_or_reset_clock_loses_no_row(read):
    assert (read(csv(after(np.round(np.arange(500) * 60.3))), period=60).steps[1:] == 1).all()
    table = read(csv(after([*range(0, 600, 60), *range(6028, 6600, 60)])))
    assert table.steps.tolist() == [0, *[1] * 9, 91, *[1] * 9]


def test_a_clock_that_contradicts_the_period(read):
    for step in (45, 90, 63):
        with pytest.raises(DataError, match=f"{step} s apart, while the sampling period is 1 min"):
            read(csv(after(np.arange(20) * step)), period=60)
    slower = read(csv(after([0, 120, 240])), period=60)
    assert slower.steps.tolist() == [0, 2, 2] and "2 min apart" in slower.notes[0]
    faster = read(csv(after(np.arange(10) * 20)), period=60)
    assert faster.values[:, 0].tolist() == [0, 3, 6, 9] and "20 s apart" in faster.notes[0]
    assert list(faster.times) == after([0, 60, 120, 180])


def test_a_change_of_rate_within_a_file(read):
    text = csv(after([0, 3600, 7200, *range(8100, 18001, 900)]))
    assert read(text).steps.tolist() == [0, 4, 4, *[1] * 12]
    assert read(text, period=3600).values[:, 0].tolist() == [0, 1, 2, 6, 10, 14]


def test_irregular_stamps_need_a_period_and_are_never_moved_earlier(read):
    seconds = np.cumsum(np.random.default_rng(1).integers(5, 100, 200))
    text = csv(after(seconds), values=seconds)
    with pytest.raises(DataError, match=r"irregular.*sample_period"):
        read(text)
    table = read(text, period=120)
    age = (pd.to_datetime(list(table.times)) - pd.Timestamp("2024-06-05")).total_seconds() - table.values[
        :, 0
    ]
    assert age.min() > -12 and age.max() < 120


def test_elapsed_time_that_starts_over_is_another_recording(read):
    table = read(csv([0, 5, 10, 15, 0, 5, 10], "time (s)"))
    assert table.steps.tolist() == [0, 1, 1, 1, 0, 1, 1]
    assert_array_equal(table.values[:, 0], range(7))


def test_one_sample(read):
    table = read(csv(after([0]), values=[""]), period=60)
    assert_array_equal(table.values, [[nan, 0]])
    assert (table.steps.tolist(), list(table.times)) == ([0], after([0]))
