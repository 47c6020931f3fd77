"""Exchange arrays of any size between members, in chunks of bounded size with flow control."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping

import numpy as np

from ..arrays import Arrays, Floats
from ..errors import ProtocolError
from .messages import NONE, Chunk, Receipt

CHUNK_VALUES = 2**16
WINDOW = 4
"""The most chunks that may be sent to one peer before it confirms any."""
MAX_VALUES = 2**31
"""The most values that one peer may send in one exchange."""


class OutgoingArrays:
    """Arrays ready to be sent, to any number of peers."""

    def __init__(self, arrays: Arrays) -> None:
        self._shapes = {name: array.shape for name, array in arrays.items()}
        self._arrays = [array.reshape(-1) for array in arrays.values()]
        self.size = sum(map(len, self._arrays))
        self._first: Chunk | None = None

    def chunk(self, number: int, offset: int) -> Chunk:
        if offset == 0 and self._first:
            return self._first
        pieces, start = [], offset
        for array in self._arrays:
            pieces.append(array[max(start, 0) : max(start + CHUNK_VALUES, 0)])
            start -= len(array)
        values = pieces[0] if len(pieces) == 1 else np.concatenate(pieces or [np.empty(0)])
        if offset:
            return Chunk(number, offset, {}, values)
        self._first = Chunk(number, 0, self._shapes, values)
        return self._first


class _IncomingArrays:
    """One peer's arrays as they come in."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self._shapes = shapes
        self._sizes = [math.prod(shape) for shape in shapes.values()]
        if sum(math.prod(filter(None, shape)) for shape in shapes.values()) > MAX_VALUES:
            raise ProtocolError(f"a peer's arrays exceed the limit of {MAX_VALUES:,} values")
        self.values: Floats = np.empty(sum(self._sizes))
        self.filled = 0

    def arrays(self) -> Arrays:
        arrays, start = {}, 0
        for (name, shape), size in zip(self._shapes.items(), self._sizes, strict=True):
            arrays[name] = self.values[start : start + size].reshape(shape)
            start += size
        return arrays


class ArrayTransfer:
    """One member's side of an exchange, in which it sends arrays to each peer and receives that peer's.

    Exchanges have increasing numbers and run one at a time. A peer cannot finish its next exchange with this
    member before this member joins it, so at most 2 * WINDOW of its chunks arrive early.
    """

    def __init__(self, drops: dict[str, int]) -> None:
        self.number = NONE
        self.received: dict[str, Arrays] = {}
        self._drops = drops
        self._early: defaultdict[str, deque[Chunk]] = defaultdict(deque)
        self._incoming: dict[str, _IncomingArrays | None] = {}
        self._outgoing: dict[str, OutgoingArrays] = {}
        self._sent: dict[str, int] = {}
        self._confirmed: dict[str, int] = {}
        self._receipts: dict[str, Receipt] = {}
        self._sends_receipts = False

    @property
    def done(self) -> bool:
        return not (self._incoming or self._outgoing or self._receipts)

    @property
    def awaited(self) -> int:
        """How many chunks must arrive before there is more to do. It is 0 if anything may need sending."""
        return 0 if self._sends_receipts or self._outgoing else len(self._incoming)

    def begin(self, number: int, arrays: Mapping[str, OutgoingArrays]) -> None:
        self.number, self.received, self._sends_receipts = number, {}, False
        self._outgoing = dict(arrays)
        self._sent, self._confirmed = dict.fromkeys(arrays, 0), dict.fromkeys(arrays, 0)
        self._incoming = dict.fromkeys(arrays)
        for peer in arrays:
            early = self._early[peer]
            while early and early[0].number == number:
                self.take(peer, early.popleft())

    def take(self, peer: str, message: Chunk | Receipt) -> None:
        if isinstance(message, Receipt):
            if message.number == self.number and peer in self._confirmed:
                self._confirmed[peer] = max(self._confirmed[peer], message.offset)
        elif message.number > self.number:
            early = self._early[peer]
            if early and message[:2] <= early[-1][:2]:
                self._drops["duplicate"] += 1
            elif len(early) >= 2 * WINDOW:
                raise ProtocolError(f"{peer} sends more than it was given room for")
            else:
                early.append(message)
        elif message.number == self.number and peer in self._incoming:
            self._unpack(peer, message)
        else:
            self._drops["stale"] += 1

    def outgoing(self, reachable: set[str]) -> Iterator[tuple[str, Chunk | Receipt]]:
        """What may be sent now, and to whom. Peers that have not subscribed yet are left for later."""
        if self._receipts:
            for peer in reachable & self._receipts.keys():
                yield peer, self._receipts.pop(peer)
        for peer, arrays in list(self._outgoing.items()):
            while peer in reachable and self._sent[peer] < self._confirmed[peer] + WINDOW * CHUNK_VALUES:
                yield peer, arrays.chunk(self.number, self._sent[peer])
                self._sent[peer] += CHUNK_VALUES
                if self._sent[peer] >= arrays.size:
                    del self._outgoing[peer]
                    break

    def _unpack(self, peer: str, chunk: Chunk) -> None:
        if len(chunk.shapes) == 1 and not (chunk.offset or self._incoming[peer]):
            # Nearly every exchange is one small array, which needs no copy.
            ((name, shape),) = chunk.shapes.items()
            if math.prod(shape) == len(chunk.values) > 0:
                self.received[peer] = {name: chunk.values.reshape(shape)}
                del self._incoming[peer]
                return
        incoming = self._incoming[peer] = self._incoming[peer] or _IncomingArrays(chunk.shapes)
        end = chunk.offset + len(chunk.values)
        if chunk.offset < incoming.filled:
            self._drops["duplicate"] += 1
            return
        if chunk.offset > incoming.filled or end > len(incoming.values):
            raise ProtocolError(
                f"part of an exchange with {peer} was lost. Check the network, and run again."
            )
        incoming.values[chunk.offset : end] = chunk.values
        incoming.filled = end
        if end == len(incoming.values):
            self.received[peer] = incoming.arrays()
            del self._incoming[peer]
        else:
            self._receipts[peer], self._sends_receipts = Receipt(self.number, end), True
