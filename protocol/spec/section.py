"""Typed reading of one table of a spec, with errors that name the place."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from datetime import datetime, time
from typing import Any, NoReturn

from ..errors import SpecError, suggest


def keys_of(kind: type) -> list[str]:
    """The keys of the table that is read into the dataclass `kind`."""
    return [field.name for field in fields(kind)]


class Section:
    """One TOML table. Each reader returns None, or an empty value, for a key that is absent."""

    def __init__(self, raw: object, source: str, path: str = "", keys: Collection[str] | None = None) -> None:
        self.source, self.path = source, path
        if not isinstance(raw, Mapping):
            self.fail("", f"expected a table of keys, found {raw!r}. Write key = value lines under it.")
        self.raw: Mapping[str, Any] = raw
        for key in self.raw:
            if not isinstance(key, str):
                self.fail("", f"the key {key!r} is not text. Put it in quotes.")
            if keys is not None and key not in keys:
                self.fail("", f"unknown key {key!r}. {suggest(key, keys)}")

    def fail(self, key: str, problem: str) -> NoReturn:
        raise SpecError(f"{self.source}: {self._place(key) or 'top level'}: {problem}")

    def _place(self, key: str) -> str:
        return ".".join(part for part in (self.path, key) if part)

    def section(self, key: str, keys: Collection[str] | None = None) -> "Section":
        return Section(self.raw.get(key, {}), self.source, self._place(key), keys)

    def one_or_more(self, key: str) -> Sequence[Any]:
        """A list, where a single value stands for a list of one."""
        value = self.raw.get(key, [])
        return value if isinstance(value, list | tuple) else [value]

    def text(self, key: str, choices: Collection[str] | None = None) -> str | None:
        value = self.raw.get(key)
        if value is not None and not isinstance(value, str):
            self.fail(key, f"expected text, found {value!r}. Put it in quotes.")
        if value is not None and choices is not None and value not in choices:
            self.fail(key, f"{value!r} is not known. {suggest(value, choices)}")
        return value

    def flag(self, key: str) -> bool | None:
        value = self.raw.get(key)
        if value is not None and not isinstance(value, bool):
            self.fail(key, f"expected true or false, without quotes, found {value!r}.")
        return value

    def integer(self, key: str, least: int, most: int) -> int | None:
        value = self.raw.get(key)
        if value is not None and (type(value) is not int or not least <= value <= most):
            self.fail(key, f"expected a whole number from {least} to {most}, found {value!r}.")
        return value

    def number(self, key: str, least: float = -math.inf) -> float | None:
        """A finite number."""
        if self.raw.get(key) is None:
            return None
        return self._finite(key, self.raw[key], least)

    def numbers(self, key: str, least: float = -math.inf) -> tuple[float, ...] | None:
        """A finite number or a list of them."""
        if self.raw.get(key) is None:
            return None
        return tuple(self._finite(key, value, least) for value in self.one_or_more(key))

    def interval(self, key: str) -> tuple[float, float]:
        """[lower, upper], where either end may be infinite."""
        value = self.raw[key]
        if not isinstance(value, list | tuple) or len(value) != 2:
            self.fail(key, f"expected [lower, upper], found {value!r}. Write inf or -inf for an open end.")
        lower, upper = (self._float(key, end) for end in value)
        if not lower < upper:
            self.fail(
                key, f"the lower bound {lower:g} is not below the upper {upper:g}. Write [lower, upper]."
            )
        return lower, upper

    def names(self, key: str) -> tuple[str, ...] | None:
        """A list of distinct names."""
        value = self.raw.get(key)
        if value is None:
            return None
        if not isinstance(value, list | tuple) or not all(isinstance(v, str) and v.strip() for v in value):
            self.fail(key, f'expected a list of names in quotes, such as ["a", "b"], found {value!r}.')
        seen: set[str] = set()
        for name in value:
            if name in seen:
                self.fail(key, f"{name!r} is listed twice. Remove one.")
            seen.add(name)
        return tuple(value)

    def stretches(self, key: str) -> tuple[Any, ...]:
        """A list of [first, last], each a pair of numbers or of times. A day alone stands for all of it."""
        value, found = self.raw.get(key, []), []
        example = 'such as [["2024-03-15 07:30", "2024-03-15 09:30"]] or [[700, 799]]'
        for pair in value if isinstance(value, list | tuple) else [None]:
            if not isinstance(pair, list | tuple) or len(pair) != 2:
                self.fail(key, f"expected a list of [first, last], {example}, found {value!r}.")
            first: Any
            last: Any
            try:
                if all(type(end) in (int, float) for end in pair):
                    first, last = (self._float(key, end) for end in pair)
                else:
                    first, last = (datetime.fromisoformat(str(end)) for end in pair)
                    if len(str(pair[1])) <= len("2024-03-15"):
                        last = datetime.combine(last, time.max)
                ordered = first <= last
            except (TypeError, ValueError):
                self.fail(key, f"{list(pair)!r} is not two numbers or two times in one style, {example}.")
            if not ordered:
                self.fail(key, f"{list(pair)!r} ends before it begins. Write [first, last].")
            found.append((first, last))
        return tuple(found)

    def _float(self, key: str, value: object) -> float:
        # JSON has no infinity, so a spec stored in a model spells it as text.
        if isinstance(value, str) and value in ("inf", "-inf"):
            return float(value)
        if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
            self.fail(key, f"expected a number, without quotes, found {value!r}.")
        try:
            return float(value)
        except OverflowError:
            self.fail(key, "the number is too large.")

    def _finite(self, key: str, value: object, least: float) -> float:
        number = self._float(key, value)
        if math.isinf(number) or number < least:
            floor = f" of at least {least:g}" if math.isfinite(least) else ""
            self.fail(key, f"expected a finite number{floor}, found {value!r}.")
        return number
