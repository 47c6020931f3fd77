"""The slots of the last few samples, end to end in memory."""

import numpy as np

from ....protocol.arrays import Floats


class WindowData:
    """A sliding window that is only copied when it reaches the end of its buffer."""

    def __init__(self, slot_size: int, length: int) -> None:
        self._length = length
        self._buffer = np.zeros((3 * length, slot_size))
        self._rows = list(self._buffer)
        self._onward = [self._buffer[row:].reshape(-1) for row in range(len(self._buffer))]
        self._newest = length - 1

    def push(self) -> Floats:
        """A slot for the next sample, for the caller to fill."""
        self._newest += 1
        if self._newest == len(self._rows):
            self._buffer[: self._length] = self._buffer[-self._length :]
            self._newest = self._length
        return self._rows[self._newest]

    def slot(self, age: int) -> Floats:
        return self._rows[self._newest - age]

    def since(self, age: int) -> Floats:
        """A flat view that begins with the slot of `age` samples ago."""
        return self._onward[self._newest - age]

    def recent(self) -> Floats:
        """A view of the last `length` slots."""
        return self._buffer[self._newest + 1 - self._length : self._newest + 1]
