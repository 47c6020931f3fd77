"""Parse an MQTT message, which is a bare number, or JSON with a value, a time and a quality."""

import json
from datetime import datetime
from typing import NamedTuple

from ...protocol.spec.tags import MqttTags

MAX_BYTES = 2**16

_TIME_KEYS = ("time", "timestamp", "ts")
_GOOD = ("good", "ok", "192")
"""192 is Good in classic OPC, and gateways pass it on."""


class Content(NamedTuple):
    value: float
    stamp: float | None = None
    """Seconds since 1970."""
    fault: str = ""
    """Why there is no value. It never quotes the message, which could hold anything."""


def read_payload(payload: bytes, tags: MqttTags, lab: bool = False) -> Content:
    try:
        text = payload[:MAX_BYTES].decode("utf-8-sig").strip().rstrip("\0")
        if len(payload) > MAX_BYTES:
            raise ValueError
        if not text.startswith("{"):
            return Content(_number(text.strip('"')))
        document = json.loads(text)
    except (ValueError, RecursionError):
        return _faulty("messages are neither a number nor a JSON object")
    setting, own = ("drawn_key", tags.drawn_key) if lab and tags.drawn_key else ("time_key", tags.time_key)
    keys: tuple[str, ...] = (own,) if own is not None else _TIME_KEYS
    if lab and not tags.drawn_key:
        keys = ("drawn", *keys)
    time = next((found for key in keys if (found := _look_up(document, key)) is not None), None)
    try:
        stamp = None if time is None and (own is None or (lab and not tags.drawn_key)) else parse_stamp(time)
    except (ValueError, OverflowError):
        return _faulty(
            "messages have no usable time. It is ISO 8601 with a zone, as in 2025-01-31T08:00:00Z, or a "
            f"count since 1970. Check `{setting}` under [mqtt]"
        )
    quality = document.get("quality", True)
    if quality is not True and not str(quality).lower().startswith(_GOOD):
        return _faulty("their quality is not good", stamp)
    try:
        return Content(_number(_look_up(document, tags.value_key)), stamp)
    except (ValueError, OverflowError):
        return _faulty(
            f"messages have no number at {tags.value_key!r}. Check `value_key` under [mqtt]", stamp
        )


def _faulty(fault: str, stamp: float | None = None) -> Content:
    return Content(float("nan"), stamp, fault)


def _look_up(document: object, key: str) -> object:
    """A dot leads into a nested object."""
    if not isinstance(document, dict):
        return None
    head, dot, rest = key.partition(".")
    return document[key] if key in document else _look_up(document.get(head), rest) if dot else None


def _number(value: object) -> float:
    if isinstance(value, str):
        value = {"true": 1, "false": 0}.get(value.lower(), value)
    if not isinstance(value, str | int | float):
        raise ValueError
    return float(value)


def parse_stamp(time: object) -> float:
    """Seconds since 1970, from ISO 8601 with a zone or from a count. Raises ValueError."""
    if isinstance(time, str) and not time.replace(".", "", 1).isdecimal():
        moment = datetime.fromisoformat(time)
        if moment.tzinfo is None:
            raise ValueError
        return moment.timestamp()
    seconds = _number(time)
    if isinstance(time, bool) or not 0 <= seconds < 1e20:
        raise ValueError
    # As seconds, 1e11 lies three thousand years ahead. So it counts milli-, micro- or nanoseconds.
    while seconds >= 1e11:
        seconds /= 1000
    return seconds
