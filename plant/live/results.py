"""Give each live lab result the sample of its draw. No I/O; times are seconds since 1970."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from ...protocol.arrays import Floats
from ...protocol.lab_results import ResultQueue
from ...protocol.spec.plant_spec import PlantSpec
from .grid import LONGEST_LEAD, LiveGrid

PAIRING_SECONDS = 2.0
"""How far apart a result and the time of its draw may arrive, where each has a node of its own."""

_REMEMBERED = 4096
_SCAN_PERIODS = 10
"""An unchanged value that is stamped anew within this many periods is a scan, not another result."""
_STAMPED_ON_ARRIVAL = (
    "a result is stamped with the time at which it came, and that is taken as the time of its draw. If "
    'it is not, set lab_stamps = "arrival" under [live]'
)


@dataclass
class _LabTag:
    delay: float
    has_time_node: bool
    last: tuple[float, float] = (math.nan, math.nan)
    """The latest value, and when it came."""
    taken: dict[int, float] = field(default_factory=dict)
    """The value of each draw, by its tick."""
    drawn: float | None = None
    """What its time node holds."""
    drawn_heard: float = -math.inf
    """When that changed, unless a result has taken it since."""
    unpaired: tuple[float, bool, float] | None = None
    """A value that waits for its time node to change, whether it was stored, and when it came."""


class LiveResults:
    def __init__(
        self,
        spec: PlantSpec,
        grid: LiveGrid,
        time_nodes: bool,
        speed: float,
        warn: Callable[[str, str], None],
    ) -> None:
        """`speed` is the plant's seconds to one of the clock. `warn` is given a state and what is wrong."""
        live = spec.tags.live
        self._grid, self._warn, self._queue = grid, warn, ResultQueue(spec)
        self._stamps_are_draws = (live.lab_stamps or live.stamps) != "arrival"
        self._stamps_are_trusted = live.stamps != "arrival" or live.lab_stamps == "drawn"
        self._doubts_stamps = live.lab_stamps is None
        self._labs = {
            state: _LabTag(delay / speed, time_nodes and state in spec.tags.opcua.drawn)
            for state, delay in spec.lab_delay.items()
        }
        self._stored: list[tuple[str, int, float]] = []

    def put(self, state: str, value: float, stamp: float | None, stored: bool, now: float) -> None:
        """`stored` marks what was there before the subscription, whose arrival says nothing of its age."""
        lab = self._labs[state]
        (previous, came), lab.last = lab.last, (value, now)
        scanned = value == previous and now - came <= _SCAN_PERIODS * self._grid.period
        if lab.has_time_node and scanned:
            return
        if lab.has_time_node:
            self._pair(state, now)
            lab.unpaired = value, stored, now
            if now - lab.drawn_heard <= PAIRING_SECONDS:
                self._pair(state, now)
            return
        stamp = stamp if self._stamps_are_trusted else None
        if stamp is None:
            if not stored and value != previous:
                self._take(state, now - lab.delay, value, stored, now)
            return
        just_stamped = now - stamp < self._grid.period + self._grid.wait
        if just_stamped and (stored or scanned or (value == previous and now - came <= lab.delay)):
            return
        at_once = now - stamp < min(lab.delay / 10, self._grid.period)
        if self._stamps_are_draws and self._doubts_stamps and at_once:
            self._warn(state, _STAMPED_ON_ARRIVAL)
        self._take(state, stamp if self._stamps_are_draws else stamp - lab.delay, value, stored, now)

    def put_time(self, state: str, drawn: float | None, now: float) -> None:
        """What a state's time node holds. That alone is no result: it may be written long before one."""
        lab = self._labs[state]
        if drawn != lab.drawn:
            lab.drawn, lab.drawn_heard = drawn, now
            if drawn is not None:
                self._pair(state, now)

    def online(self, tick: int, number: int, readings: Floats, now: float) -> Floats:
        """The `spec.online` of the sample that has this tick and this number in the run."""
        for state, lab in self._labs.items():
            if lab.unpaired and now - lab.unpaired[2] > PAIRING_SECONDS:
                self._pair(state, now)
        # A server still shows the last result from before the run, and that is no fault.
        for state, drawn, value in self._stored:
            if tick - drawn <= number and self._labs[state].taken.get(drawn) == value:
                self._queue.add(state, drawn, value)
        self._stored.clear()
        return self._queue.online(tick, readings)

    def _pair(self, state: str, now: float) -> None:
        """Without a new time, a new value corrects the result of the old one."""
        lab = self._labs[state]
        if lab.unpaired is None:
            return
        (value, stored, _), lab.unpaired, lab.drawn_heard = lab.unpaired, None, -math.inf
        if lab.drawn is not None:
            self._take(state, lab.drawn, value, stored, now)
        elif not stored:
            self._warn(state, "a result was left out, as its node under `drawn` in [opcua] holds no time")

    def _take(self, state: str, drawn: float, value: float, stored: bool, now: float) -> None:
        if drawn > now + LONGEST_LEAD:
            self._warn(state, "a result was left out, as its draw lies ahead. Check the clocks and the zone")
            return
        taken, tick = self._labs[state].taken, self._grid.tick_of(drawn)
        if taken.get(tick) == value:
            return
        taken[tick] = value
        if len(taken) > _REMEMBERED:
            del taken[next(iter(taken))]
        if stored:
            self._stored.append((state, tick, value))
        else:
            self._queue.add(state, tick, value)
