"""Pass readings from a connection's thread to the plant's loop as samples, and log why any are missing."""

import logging
import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import count

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.spec.plant_spec import PlantSpec, lab_columns
from ...protocol.table import LONGEST_PREDICTED_GAP, Sample
from .grid import Fate, LiveGrid, Reading
from .results import LiveResults

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SAMPLES_BEFORE_WARNING = 3
_SILENT = "nothing has arrived. Check the tag mapping"
_UNDATED = (
    "only a stored value of unknown age has arrived. If the tag is sent only when it changes, set its "
    "`max_age` to inf under [live]"
)
_REMEDIES = {
    Fate.LATE: (
        "readings are stale on arrival, one of them by {lag:,.1f} s. Under [live], raise `wait` for a slow "
        'gateway, set `max_age` for a tag that is sent only when it changes, or set stamps = "arrival" if '
        "the source's clock is wrong"
    ),
    Fate.AHEAD: (
        "stamps are {lead:,.0f} s ahead of this machine's clock. Set the clocks right, or set "
        'stamps = "arrival" under [live]'
    ),
}

log = logging.getLogger(__name__)


class Feed:
    def __init__(
        self, columns: Sequence[str], grid: LiveGrid, by_arrival: bool, clock: Callable[[], float] = time.time
    ) -> None:
        self.columns, self.period = columns, grid.period
        self.connected: Callable[[], bool] = lambda: True
        self._grid, self._by_arrival, self._clock = grid, by_arrival, clock
        self._lock = threading.Lock()
        self._tick: int | None = None
        self._newest = [0.0] * len(columns)
        self._troubles: dict[int, tuple[str, str]] = dict.fromkeys(range(len(columns)), (_SILENT, _SILENT))
        self._reported: set[tuple[int, str]] = set()
        self._missing_for = np.zeros(len(columns), dtype=np.int64)
        self.labs: dict[int, str] = {}
        """The columns that bring lab results, with their states. They follow those of the grid."""
        self.draw_times: dict[int, str] = {}
        """Those that bring the times of the draws."""
        self._results: LiveResults | None = None
        self._readings = len(columns)
        self._warned: set[tuple[str, str]] = set()

    def expect_results(self, spec: PlantSpec, time_nodes: bool, speed: float = 1.0) -> None:
        """Add the labs' columns. A sample then holds `spec.online` in place of `spec.readings`."""
        timed = spec.tags.opcua.drawn if time_nodes else {}
        self.labs = dict(enumerate(spec.labs, len(self.columns)))
        self.draw_times = dict(enumerate(timed, len(self.columns) + len(self.labs)))
        self.columns = (*self.columns, *spec.labs, *(lab_columns(state)[1] for state in timed))
        self._results = LiveResults(spec, self._grid, time_nodes, speed, self.warn_of_lab)
        self._readings = len(spec.readings)

    def warn_of_lab(self, state: str, trouble: str) -> None:
        if (state, trouble) not in self._warned:
            self._warned.add((state, trouble))
            log.warning("Lab results of %s: %s.", state, trouble)

    def drawn_at(self, column: int, time: float | None) -> None:
        with self._lock:
            if self._results:
                self._results.put_time(self.draw_times[column], time, self._clock())

    def good(self, column: int, value: float, stamp: float | None, stored: bool = False) -> None:
        """`stored` marks what was there before the subscription, whose arrival says nothing of its age."""
        if not math.isfinite(value):
            return self.bad(column, "readings are not finite numbers", stamp, stored)
        with self._lock:
            now = self._clock()
            if self._results and column in self.labs:
                return self._results.put(self.labs[column], value, stamp, stored, now)
            if stamp is None or self._by_arrival:
                if stored and self._grid.max_age[column] < math.inf:
                    self._troubles[column] = _UNDATED, _UNDATED
                    return None
                stamp = now
            fate = self._grid.put(column, Reading(stamp, value), now)
            if fate is not Fate.AHEAD:
                self._newest[column] = max(self._newest[column], stamp)
            if fate is Fate.TAKEN:
                self._troubles.pop(column, None)
            else:
                self._troubles[column] = fate.value, _REMEDIES[fate].format(lag=now - stamp, lead=stamp - now)
        return None

    def bad(self, column: int, cause: str, stamp: float | None = None, stored: bool = False) -> None:
        """It overrides what came before it, whatever its stamp, and a later good reading overrides it.

        A lab's earlier results stand, and its tag may well be empty until the first one.
        """
        if state := self.labs.get(column) or self.draw_times.get(column):
            if not stored:
                self.warn_of_lab(state, f"none is taken while {cause}")
            return
        with self._lock:
            now, newest = self._clock(), self._newest[column]
            stamp = newest if stamp is None or self._by_arrival else max(stamp, newest)
            if self._grid.put(column, Reading(stamp, math.nan), now) is Fate.AHEAD:
                self._grid.put(column, Reading(newest, math.nan), now)
            self._troubles[column] = cause, cause

    def interrupt(self) -> None:
        with self._lock:
            self._grid.interrupt()

    def ready_in(self) -> float:
        now = self._clock()
        return self._grid.closing_time(self._tick or self._grid.next_to_close(now)) - now

    def samples(self, start: int) -> Iterator[Sample]:
        """From the next tick to close. Ask for each once `ready_in` allows."""
        self._tick = self._grid.next_to_close(self._clock())
        return self._stream(start, self._tick)

    def _stream(self, start: int, first: int) -> Iterator[Sample]:
        tick = first
        for made in count():
            # A clock that has leapt ahead, as after a suspend, is not followed tick by tick.
            if (due := self._grid.next_to_close(self._clock()) - 1) - tick > LONGEST_PREDICTED_GAP:
                tick = due
            with self._lock:
                values = self._grid.close(tick)
                self._explain(values)
                if self._results:
                    readings, truth = np.split(values, [self._readings])
                    online = self._results.online(tick, start + tick - first, readings, self._clock())
                    values = np.concatenate([online, truth])
            self._tick = tick + 1
            yield Sample(start + tick - first, self._label(tick), values, start == made == 0)
            tick += 1

    def _label(self, tick: int) -> str:
        micros = round(self.period * 1e6)
        precision = "microseconds" if micros % 1000 else "milliseconds" if micros % 10**6 else "seconds"
        return (_EPOCH + timedelta(microseconds=tick * micros)).isoformat(timespec=precision)

    def _explain(self, values: Floats) -> None:
        """Say why a column stays missing, once for each cause."""
        self._missing_for = np.where(np.isnan(values) & self.connected(), self._missing_for + 1, 0)
        found: dict[str, list[int]] = defaultdict(list)
        for column, (kind, _) in self._troubles.items():
            if self._missing_for[column] >= _SAMPLES_BEFORE_WARNING and (column, kind) not in self._reported:
                self._reported.add((column, kind))
                found[kind].append(column)
        for columns in found.values():
            names = ", ".join(self.columns[column] for column in columns[:6])
            more = f" and {len(columns) - 6} more" if columns[6:] else ""
            log.warning("No readings of %s%s: %s.", names, more, self._troubles[columns[0]][1])
