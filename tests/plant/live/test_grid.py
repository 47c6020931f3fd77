import json
import logging
import math

import numpy as np
import pytest

from koopmesh.plant.live.feed import Feed
from koopmesh.plant.live.grid import LiveGrid
from koopmesh.plant.live.payload import read_payload
from koopmesh.protocol.spec.tags import MqttTags

START = 1_700_000_000.0
NAN = math.nan


class Bench:
    """One column, sampled every 10 s and closed 2 s later, on a clock that the test moves."""

    def __init__(self, max_age=0.0, by_arrival=False, first=0):
        self.now = -5.0
        self.feed = Feed(["TI"], LiveGrid(10.0, 2.0, [max_age]), by_arrival, lambda: START + self.now)
        self.stream = self.feed.samples(first)

    def good(self, value, stamp, **more):
        self.feed.good(0, value, None if stamp is None else START + stamp, **more)

    def sample(self):
        self.now += max(self.feed.ready_in(), 0)
        return next(self.stream)

    def expect(self, *values):
        np.testing.assert_array_equal([self.sample().values[0] for _ in values], values)


@pytest.mark.parametrize("max_age", [0.0, 25.0, math.inf])
def test_samples_equal_a_search_through_all_that_had_arrived(max_age):
    random = np.random.default_rng(1)
    stamps = np.cumsum(random.exponential(9, 300))
    arrivals, bench = stamps + random.exponential(3, 300), Bench(max_age)
    waiting = list(np.argsort(arrivals))
    for tick in range(0, int(stamps[-1]), 10):
        while waiting and arrivals[waiting[0]] <= tick + 2:
            bench.now = arrivals[waiting[0]]
            bench.good(float(waiting[0]), stamps[waiting.pop(0)])
        fresh = (stamps > tick - 9) | (tick - stamps <= max_age)
        usable = np.flatnonzero((arrivals <= tick + 2) & (stamps <= tick + 1) & fresh)
        bench.expect(usable[-1] if len(usable) else NAN)
        assert bench.now == pytest.approx(tick + 2)


def test_a_bad_reading_hides_the_good_one_before_it_until_the_next():
    bench = Bench(math.inf)
    bench.good(1.0, -3600)
    bench.expect(1, 1)
    bench.feed.bad(0, "the status is Bad")
    bench.expect(NAN)
    bench.good(1.0, -3600)
    bench.expect(1)
    bench.good(math.inf, 35)
    bench.expect(NAN)


def test_a_value_is_not_held_across_a_lost_link():
    bench = Bench(math.inf)
    bench.good(1.0, -6)
    bench.feed.interrupt()
    bench.expect(1, NAN)
    bench.good(1.0, -6, stored=True)
    bench.expect(1, 1)
    bench.feed.interrupt()
    bench.expect(NAN)


@pytest.mark.parametrize(("max_age", "expected"), [(0.0, NAN), (3600.0, NAN), (math.inf, 1.0)])
def test_a_stored_value_without_a_time_serves_only_a_column_that_never_ages(max_age, expected):
    bench = Bench(max_age)
    bench.good(1.0, None, stored=True)
    bench.expect(expected)


@pytest.mark.parametrize(("offset", "words"), [(-3600, "stale on arrival"), (3600, "3,600 s ahead")])
def test_a_wrong_clock_is_explained_once_and_arrival_times_get_round_it(caplog, offset, words):
    strict, lenient = Bench(), Bench(by_arrival=True)
    with caplog.at_level(logging.WARNING):
        for _ in range(8):
            for bench, expected in ((strict, NAN), (lenient, 1)):
                bench.now += 3
                bench.good(1.0, bench.now + offset)
                bench.expect(expected)
    (message,) = caplog.messages
    assert message.startswith("No readings of TI") and words in message


def test_numbers_follow_the_clock_from_where_a_stream_resumes():
    assert Bench().sample().restart
    bench = Bench(first=40)
    assert bench.sample()[:2] == (40, "2023-11-14T22:13:20+00:00")
    bench.now += 86_400
    assert bench.sample()[:2] == (40 + 8640, "2023-11-15T22:13:20+00:00")
    assert not bench.sample().restart


@pytest.mark.parametrize(
    ("payload", "value", "stamp"),
    [
        (" 21.5\n", 21.5, None),
        ('"-1e3"', -1000, None),
        ("true", 1, None),
        ({"value": "3"}, 3, None),
        ({"value": 3, "time": "2023-11-14T23:13:20+01:00", "quality": "Good"}, 3, START),
        ({"value": 3, "ts": START * 1000 + 500, "quality": 192}, 3, START + 0.5),
        ({"value": 3, "timestamp": str(int(START) * 10**9)}, 3, START),
    ],
)
def test_messages_are_read(payload, value, stamp):
    text = payload if isinstance(payload, str) else json.dumps(payload)
    assert read_payload(text.encode(), MqttTags()) == (value, stamp, "")


def test_keys_can_be_nested_and_a_named_time_is_required():
    tags = MqttTags(value_key="d.v", time_key="d.t")
    assert read_payload(b'{"d": {"v": 2, "t": 5}}', tags) == (2, 5, "")
    assert "time" in read_payload(b'{"d": {"v": 2}}', tags).fault


@pytest.mark.parametrize(
    "payload",
    [
        *(b"", b"\xff\xfe", b"21,5", b"[1]", b"{", b'{"a":' * 9000, b"1" * 70_000),
        *(b'{"value": null}', b'{"value": [1]}', b'{"value": 1%s}' % (b"0" * 400)),
        *(b'{"value": 1, "quality": "Bad"}', b'{"value": 1, "quality": false}'),
        *(b'{"value": 1, "time": "2024-01-01T00:00:00"}', b'{"value": 1, "time": NaN}'),
    ],
    ids=lambda payload: repr(payload[:30]),
)
def test_any_other_message_is_a_bad_reading(payload):
    content = read_payload(payload, MqttTags())
    assert math.isnan(content.value) and content.fault
