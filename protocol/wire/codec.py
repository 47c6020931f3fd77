"""Messages as bytes: the msgpack array [version, kind, run, model, sender, *fields]."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, get_type_hints

import msgpack
import numpy as np

from ..arrays import Floats
from ..errors import ProtocolError, RunError
from .messages import KINDS, VERSION, Failure, Heartbeat, Message, Offer, Orders, Phase, Query, Status

MAX_MESSAGE_BYTES = 16 * 2**20
MAX_ITEMS = 100_000
"""In one list or map."""
MAX_NUMBER = 2**53

FLOAT = np.dtype("<f8")
new_tuple = tuple.__new__
"""Makes a named tuple without its constructor, which is a call in Python."""
_ANY_MODEL = (Failure, Query, Status)
# These are how a process finds out which run it is in, or fails before it has.
_ANY_RUN = (Heartbeat, Orders, Offer, *_ANY_MODEL)
_WARNINGS = {
    "malformed": "it is malformed",
    "other_version": "it follows another version of the protocol. Install the same koopmesh everywhere",
    "other_model": "its sender has another model, spec or estimator options. Give every role the same",
}

log = logging.getLogger(__name__)


class VersionError(ProtocolError):
    """The message follows another version of the protocol."""


class Envelope(NamedTuple):
    run: str
    model: str
    sender: str
    message: Message


def _texts(items: tuple[Any, ...]) -> tuple[str, ...]:
    for item in items:
        if type(item) is not str:
            raise ValueError("expected text")
    return items


def _whole(value: Any) -> int:
    if type(value) is not int or not -1 <= value <= MAX_NUMBER:
        raise ValueError("expected a count")
    return value


def _amount(value: Any) -> float:
    if type(value) is not float or not 0 <= value < math.inf:
        raise ValueError("expected a finite number that is not negative")
    return value


def _shape(value: Any) -> tuple[int, ...]:
    if type(value) is not tuple or len(value) > 8 or any(_whole(length) < 0 for length in value):
        raise ValueError("expected a shape")
    return value


def _mapping(check: Callable[[Any], object]) -> Callable[[Any], Any]:
    def checked(mapping: dict[Any, Any]) -> dict[str, Any]:
        _texts(tuple(mapping))
        for value in mapping.values():
            check(value)
        return mapping

    return checked


# For each annotation: its type in msgpack, and what checks or converts the value. Counts and arrays are
# the commonest, so `decode` sees to those itself.
_FIELDS: dict[object, tuple[type, Callable[[Any], Any] | None]] = {
    bool: (bool, None),
    str: (str, None),
    bytes: (bytes, None),
    int: (int, None),
    float: (float, _amount),
    Phase: (str, Phase),
    Floats: (bytes, None),
    tuple[str, ...]: (tuple, _texts),
    dict[str, str]: (dict, _mapping(lambda value: _texts((value,)))),
    dict[str, int]: (dict, _mapping(_whole)),
    dict[str, float]: (dict, _mapping(_amount)),
    dict[str, tuple[int, ...]]: (dict, _mapping(_shape)),
}


class _Schema(NamedTuple):
    kind: type[Message]
    types: list[type]
    counts: list[int]
    arrays: list[int]
    readers: tuple[tuple[int, Callable[[Any], Any]], ...]


def _schema(kind: type[Message]) -> _Schema:
    hints = list(get_type_hints(kind).values())
    counts, arrays = ([i for i, hint in enumerate(hints) if hint == wanted] for wanted in (int, Floats))
    readers = tuple((i, read) for i, hint in enumerate(hints) if (read := _FIELDS[hint][1]))
    types = [int, int, str, str, str, *(_FIELDS[hint][0] for hint in hints)]
    return _Schema(kind, types, counts, arrays, readers)


_SCHEMAS = {code: _schema(kind) for code, kind in enumerate(KINDS)}
_CODES = {kind: code for code, kind in enumerate(KINDS)}


def _array_bytes(value: object) -> object:
    if isinstance(value, np.ndarray):
        return value.astype(FLOAT, copy=False).tobytes()
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a message cannot hold {value!r}")


def decode(body: bytes) -> Envelope:
    """Unpack and check a message. Whatever the bytes, the only error is ProtocolError."""
    try:
        if len(body) > MAX_MESSAGE_BYTES:
            raise ValueError("it is too long")
        items = msgpack.unpackb(body, use_list=False, max_array_len=MAX_ITEMS, max_map_len=MAX_ITEMS)
        if type(items) is not tuple or type(items[0]) is not int:
            raise ValueError("expected a version")
        if items[0] != VERSION:
            raise VersionError(f"a message has protocol version {items[0]}, and this is version {VERSION}")
        kind, types, counts, arrays, readers = _SCHEMAS[items[1]]
        if [*map(type, items)] != types:
            raise ValueError(f"the fields do not fit a {kind.__name__}")
        _, _, run, model, sender, *fields = items
        for index in counts:
            if not -1 <= fields[index] <= MAX_NUMBER:
                raise ValueError("expected a count")
        for index in arrays:
            fields[index] = np.frombuffer(fields[index], FLOAT)
        for index, read in readers:
            fields[index] = read(fields[index])
        return new_tuple(Envelope, (run, model, sender, new_tuple(kind, fields)))
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        raise ProtocolError(f"a message is malformed: {error}") from None


class Codec:
    """One process's side of a run: it signs what goes out, and drops and counts what does not belong."""

    def __init__(self, sender: str, model: str, run: str = "") -> None:
        self.sender, self.model, self.run = sender, model, run
        self.drops: Counter[str] = Counter()
        self._pack: Callable[[object], bytes] = msgpack.Packer(default=_array_bytes).pack

    def encode(self, message: Message) -> bytes:
        body = self._pack((VERSION, _CODES[type(message)], self.run, self.model, self.sender, *message))
        if len(body) > MAX_MESSAGE_BYTES:
            raise RunError(
                f"{self.sender}: a {type(message).__name__} of {len(body):,} bytes exceeds the limit of "
                f"{MAX_MESSAGE_BYTES:,}. Use smaller subsystems."
            )
        return body

    def admit(self, body: bytes) -> Envelope | None:
        try:
            envelope = decode(body)
        except ProtocolError as error:
            self.drop("other_version" if isinstance(error, VersionError) else "malformed")
            return None
        if envelope.model != self.model and not isinstance(envelope.message, _ANY_MODEL):
            self.drop("other_model", envelope.sender)
        elif envelope.run != self.run and not isinstance(envelope.message, _ANY_RUN):
            self.drop("other_run")
        else:
            return envelope
        return None

    def drop(self, reason: str, sender: str = "") -> None:
        """Count a message. The first of a kind that calls for action is also logged."""
        self.drops[reason] += 1
        if self.drops[reason] == 1 and reason in _WARNINGS:
            origin = f" from {sender[:120]!r}" if sender else ""
            log.warning("%s dropped a message%s: %s.", self.sender, origin, _WARNINGS[reason])
