"""Write TOML with each list on one line. tomli-w would give each item a line of its own."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import tomli_w

WIDTH = 108
_WIDEST_INLINE_TABLE = 80


def table_lines(table: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[str]:
    nested = {
        key: value
        for key, value in table.items()
        if isinstance(value, Mapping) and (len(path) < 2 or len(inline(value)) > _WIDEST_INLINE_TABLE)
    }
    if path and len(nested) < len(table):
        yield from ("", f"[{'.'.join(map(_key, path))}]")
    yield from (entry(key, value) for key, value in table.items() if key not in nested)
    for key, value in nested.items():
        yield from table_lines(value, (*path, key))


def entry(key: str, value: object) -> str:
    """A long list is wrapped."""
    line = f"{_key(key)} = {inline(value)}"
    if len(line) <= WIDTH or not isinstance(value, list | tuple):
        return line
    rows = [""]
    for item in map(inline, value):
        if rows[-1] and len(rows[-1]) + len(item) > WIDTH - 5:
            rows.append("")
        rows[-1] += f" {item},"
    return "\n".join([f"{_key(key)} = [", *(f"   {row}" for row in rows), "]"])


def inline(value: object) -> str:
    """
    >>> inline({"TI 1": [0, float("inf")]})
    '{ "TI 1" = [0, inf] }'
    """
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(inline, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else inline(name)
