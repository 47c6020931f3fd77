import random
from collections import Counter, deque

import numpy as np
import pytest

from koopmesh.protocol.errors import ProtocolError
from koopmesh.protocol.wire.array_transfer import CHUNK_VALUES, WINDOW, ArrayTransfer, OutgoingArrays
from koopmesh.protocol.wire.codec import Codec, decode
from koopmesh.protocol.wire.messages import Chunk

NAMES = "abc"
SHAPES = [(), (0, 3), (5,), (CHUNK_VALUES,), (3, CHUNK_VALUES + 1), (2 * WINDOW, CHUNK_VALUES)]


def arrays_of(name, number):
    rng = np.random.default_rng([ord(name), number])
    return {f"x{i}": rng.random(SHAPES[rng.integers(len(SHAPES))][::-1] or (1,)).T for i in range(number % 3)}


def peers_of(name, number):
    """A ring, then a pair that leaves one out."""
    group = NAMES if number % 2 else NAMES.replace(NAMES[number % 3], "")
    return [other for other in group if other != name and name in group]


@pytest.mark.parametrize("seed", range(3))
def test_exchanges_arrive_whole_in_any_interleaving_with_little_in_flight(seed):
    rng, codec, rounds = random.Random(seed), Codec("", ""), 9
    transfers = {name: ArrayTransfer(Counter()) for name in NAMES}
    wires = {(a, b): deque() for a in NAMES for b in NAMES}
    checked = 0
    while any(c.number < rounds or not c.done for c in transfers.values()):
        name, other = rng.sample(NAMES, 2)
        transfer = transfers[name]
        if wires[other, name]:
            transfer.take(other, decode(wires[other, name].popleft()).message)
        if transfer.done and transfer.number < rounds:
            for peer, arrays in transfer.received.items():
                np.testing.assert_equal(arrays, arrays_of(peer, transfer.number))
                checked += 1
            number = transfer.number + 1
            transfer.begin(
                number, dict.fromkeys(peers_of(name, number), OutgoingArrays(arrays_of(name, number)))
            )
        for peer, message in transfer.outgoing(set(NAMES)):
            wires[name, peer].append(codec.encode(message))
            assert sum(map(len, wires[name, peer])) < (2 * WINDOW + 1) * 8 * CHUNK_VALUES
    assert checked == sum(len(peers_of(name, number)) for name in NAMES for number in range(rounds))


def test_nothing_is_sent_to_a_peer_that_has_not_subscribed():
    transfer = ArrayTransfer(Counter())
    transfer.begin(0, {"a": OutgoingArrays({"x": np.array(2.0)})})
    assert list(transfer.outgoing(set())) == []
    assert [peer for peer, _ in transfer.outgoing({"a"})] == ["a"]


@pytest.mark.parametrize(
    ("chunk", "message"),
    [
        (Chunk(0, 0, {"x": (2**40, 2**40, 0)}, np.zeros(0)), "exceed the limit"),
        (Chunk(0, 0, {"x": (1,)}, np.zeros(2)), "exchange with a was lost"),
        (Chunk(0, 5, {}, np.zeros(1)), "exchange with a was lost"),
    ],
    ids=["huge", "too long", "start lost"],
)
def test_a_chunk_that_does_not_fit_is_an_error(chunk, message):
    transfer = ArrayTransfer(Counter())
    transfer.begin(0, {"a": OutgoingArrays({})})
    with pytest.raises(ProtocolError, match=message):
        transfer.take("a", chunk)
