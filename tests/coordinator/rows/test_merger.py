import pickle
import random
from collections import Counter, deque

import numpy as np
import pytest

from koopmesh.coordinator.rows.merger import GRACE_SECONDS, HOLD_SECONDS, REJOIN_SECONDS, Merger
from koopmesh.coordinator.scores.latency import Histogram
from koopmesh.protocol.model.plan import Assignment
from koopmesh.protocol.wire.backlog import Backlog
from koopmesh.protocol.wire.messages import NONE, PLANT, Heartbeat, Orders, Phase, Result, Tick

PLAN = [Assignment(name, (name,), (), (name,), (peer,), 1) for name, peer in ("ab", "ba")]
ORDERS = Orders(NONE, 0, NONE, NONE, Phase.RUNNING, {}, 1.0, 0.5, 0.0, "")
DEADLINE = 0.5


def tick(number, previous=NONE):
    return Tick(number, previous, str(number), np.zeros(0), np.zeros(0))


def result(number, previous=NONE, missed=()):
    return Result(number, previous, np.array([number, 0.0]), (), False, 1, missed)


def heartbeat(backlog):
    return Heartbeat(
        backlog.latest, "", 1, "", (), True, False, backlog.sent, backlog.floor, backlog.attempt, {}, {}
    )


def present(merger, now):
    return [(row.tick.number, [r is not None for r in row.results]) for row in merger.rows(now)]


@pytest.fixture
def merger():
    """Well into a run, at time 0."""
    merger = Merger(PLAN, (0, 0), DEADLINE, Counter())
    for now in np.arange(-2 * REJOIN_SECONDS, 0.5):
        merger.acknowledge(PLANT, ORDERS, heartbeat(Backlog()), now)
    merger.take_tick(tick(0), 0.0)
    return merger


def test_an_agent_that_nobody_hears_is_absent_after_the_grace(merger):
    merger.take_result("agent a", result(0, missed=("b",)), 0.5)
    for now in (1.0, 2.0):
        merger.acknowledge(PLANT, ORDERS, heartbeat(Backlog()), now)
    assert present(merger, DEADLINE + GRACE_SECONDS - 0.01) == []
    assert present(merger, DEADLINE + GRACE_SECONDS) == [(0, [True, False])]


def test_a_coordinator_cut_off_between_a_tick_and_its_results_loses_none(merger):
    assert present(merger, DEADLINE + GRACE_SECONDS) == present(merger, 10.0) == []
    merger.acknowledge(PLANT, ORDERS, heartbeat(Backlog()), 10.0)
    assert present(merger, 11.0) == []
    for role in ("agent a", "agent b"):
        merger.take_result(role, result(0), 11.0)
    assert present(merger, 11.0) == [(0, [True, True])]


def test_an_agent_that_its_neighbour_hears_is_waited_for_but_not_for_ever(merger):
    merger.take_result("agent a", result(0), 0.0)
    assert present(merger, HOLD_SECONDS) == []
    assert present(merger, HOLD_SECONDS + 1) == [(0, [True, False])]


def test_an_agent_that_has_skipped_a_sample_is_not_waited_for(merger):
    merger.take_result("agent a", result(0), 0.0)
    merger.take_result("agent b", result(1), 0.0)
    assert present(merger, 0.0) == [(0, [True, False])]


def test_strays_are_counted():
    drops = Counter()
    merger = Merger(PLAN, (0, 0), 0, drops, merged=4)
    for message in (result(6, 4), result(6, 4), result(5, 4), result(3), result(9, 8)):
        merger.take_result("agent a", message, 0.0)
    merger.take_result("agent a", result(7, 6)._replace(values=np.zeros(3)), 0.0)
    assert drops == {"duplicate": 1, "reordered": 2, "stale": 1, "malformed": 1}


@pytest.mark.parametrize(
    ("start", "sound"),
    [([0, 12], True), ([0], False), ([1, 12], False), ([0, -1], False), ([0, np.nan], False)],
)
def test_lab_reports_must_be_whole_and_name_a_state_and_a_past_time(start, sound):
    merger = Merger(PLAN, (0, 0), 0, drops := Counter())
    merger.take_result("agent a", result(0)._replace(labs=np.r_[start, np.ones(5)]), 0.0)
    assert drops == ({} if sound else {"malformed": 1})


@pytest.mark.parametrize("seed", range(5))
def test_no_row_is_lost_or_repeated_over_breaking_links_and_coordinator_restarts(seed):
    rng, total = random.Random(seed), 3000
    backlogs = {role: Backlog() for role in (PLANT, "agent a", "agent b")}
    up, down = ({role: deque() for role in backlogs} for _ in range(2))
    merger, saved, rows = Merger(PLAN, (0, 0), 0, Counter()), NONE, []
    while len(rows) < total:
        role, chance = rng.choice(list(backlogs)), rng.random()
        backlog = backlogs[role]
        for number in range(backlog.latest + 1, min(backlog.latest + rng.randrange(20), total)):
            backlog.add(number, pickle.dumps((tick if role == PLANT else result)(number, backlog.latest)))
        while frame := backlog.next_frame():
            up[role].append(pickle.loads(frame))
            backlog.mark_sent()
        if chance < 0.3:
            up[role].append(heartbeat(backlog))
        for _ in range(min(len(up[role]), rng.randrange(200))):
            message = up[role].popleft()
            if isinstance(message, Heartbeat):
                down[role].append(merger.acknowledge(role, ORDERS._replace(written=saved), message, 0.0))
            elif role == PLANT:
                merger.take_tick(message, 0.0)
            else:
                merger.take_result(role, message, 0.0)
        if down[role] and rng.random() < 0.5:
            backlog.acknowledge(down[role].popleft())
        rows += [(row.tick.number, *(r.values[0] for r in row.results)) for row in merger.rows(0.0)]
        if chance < 0.05:
            saved = merger.merged
        elif chance > 0.995:
            merger, rows = Merger(PLAN, (0, 0), 0, Counter(), saved), rows[: saved + 1]
            for wire in (*up.values(), *down.values()):
                wire.clear()
        elif chance > 0.97:
            up[role].clear()
            down[role].clear()
    assert rows == [(number,) * 3 for number in range(total)]


def test_a_full_backlog_gives_up_its_oldest_and_the_rest_still_arrives():
    backlog, merger = (
        Backlog(max_bytes=20_000),
        Merger([Assignment("a", (), (), ("a",), (), 1)], (0, 0), 0, Counter()),
    )
    for number in range(5000):
        backlog.add(number, pickle.dumps(tick(number, backlog.latest)))
    backlog.acknowledge(merger.acknowledge(PLANT, ORDERS, heartbeat(backlog), 0.0))
    while frame := backlog.next_frame():
        merger.take_tick(pickle.loads(frame), 0.0)
        backlog.mark_sent()
    merger.take_result("agent a", result(4999), 0.0)
    assert 4900 < backlog.overflow < 4990
    assert [number for number, _ in present(merger, 0.0)] == list(range(backlog.overflow, 5000))


def test_percentiles_are_within_one_percent():
    times, histogram = np.random.default_rng(0).lognormal(11, 1, 20_000).astype(int), Histogram()
    for part in np.split(times, [0, 1, 500]):
        histogram.add(part.tolist())
    exact = np.percentile(times, [50, 99, 100], method="inverted_cdf") / 1000
    np.testing.assert_allclose(list(histogram.microseconds().values()), exact, rtol=0.0102)
    assert len(histogram.bins) < 500
