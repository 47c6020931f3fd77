"""Arrays of any size traded between members, in bounded chunks with back-pressure. No I/O."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping

import numpy as np

from ..arrays import Arrays, Floats
from ..errors import ProtocolError
from .messages import NONE, Chunk, Receipt

CHUNK_VALUES = 2**16
WINDOW = 4
"""Chunks that may be on their way to one peer."""
MAX_VALUES = 2**31
"""In one exchange, from one peer."""


class Parcel:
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


class _Arrival:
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


class Courier:
    """Serves one exchange at a time. Exchanges are mutual, and their numbers increase.

    A peer's next exchange with us cannot end before we join it, so at most two of its windows wait here.
    """

    def __init__(self, drops: dict[str, int]) -> None:
        self.number = NONE
        self.received: dict[str, Arrays] = {}
        self._drops = drops
        self._early: defaultdict[str, deque[Chunk]] = defaultdict(deque)
        self._arrivals: dict[str, _Arrival | None] = {}
        self._parcels: dict[str, Parcel] = {}
        self._sent: dict[str, int] = {}
        self._confirmed: dict[str, int] = {}
        self._receipts: dict[str, Receipt] = {}
        self._long = False

    @property
    def done(self) -> bool:
        return not (self._arrivals or self._parcels or self._receipts)

    @property
    def awaited(self) -> int:
        """How many chunks must come before there is more to do; 0 if sending or answering may be next."""
        return 0 if self._long or self._parcels else len(self._arrivals)

    def begin(self, number: int, parcels: Mapping[str, Parcel]) -> None:
        self.number, self.received, self._long = number, {}, False
        self._parcels = dict(parcels)
        self._sent, self._confirmed = dict.fromkeys(parcels, 0), dict.fromkeys(parcels, 0)
        self._arrivals = dict.fromkeys(parcels)
        for peer in parcels:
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
        elif message.number == self.number and peer in self._arrivals:
            self._unpack(peer, message)
        else:
            self._drops["stale"] += 1

    def outgoing(self, reachable: set[str]) -> Iterator[tuple[str, Chunk | Receipt]]:
        """What may be sent now, and to whom. Peers that have not subscribed yet are left for later."""
        if self._receipts:
            for peer in reachable & self._receipts.keys():
                yield peer, self._receipts.pop(peer)
        for peer, parcel in list(self._parcels.items()):
            while peer in reachable and self._sent[peer] < self._confirmed[peer] + WINDOW * CHUNK_VALUES:
                yield peer, parcel.chunk(self.number, self._sent[peer])
                self._sent[peer] += CHUNK_VALUES
                if self._sent[peer] >= parcel.size:
                    del self._parcels[peer]
                    break

    def _unpack(self, peer: str, chunk: Chunk) -> None:
        if len(chunk.shapes) == 1 and not (chunk.offset or self._arrivals[peer]):
            # Nearly every exchange is one small array, which can stay where it is.
            ((name, shape),) = chunk.shapes.items()
            if math.prod(shape) == len(chunk.values) > 0:
                self.received[peer] = {name: chunk.values.reshape(shape)}
                del self._arrivals[peer]
                return
        arrival = self._arrivals[peer] = self._arrivals[peer] or _Arrival(chunk.shapes)
        end = chunk.offset + len(chunk.values)
        if chunk.offset < arrival.filled:
            self._drops["duplicate"] += 1
            return
        if chunk.offset > arrival.filled or end > len(arrival.values):
            raise ProtocolError(
                f"part of an exchange with {peer} was lost. Check the network, and run again."
            )
        arrival.values[chunk.offset : end] = chunk.values
        arrival.filled = end
        if end == len(arrival.values):
            self.received[peer] = arrival.arrays()
            del self._arrivals[peer]
        else:
            self._receipts[peer], self._long = Receipt(self.number, end), True
