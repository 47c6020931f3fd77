"""Find the spec's names among a file's, whatever their letter case and spaces."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from ....protocol.cells import plain_text
from ....protocol.errors import DataError

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


def tidy(cell: str) -> str:
    """A header cell or a tag as a name."""
    return plain_text(cell.translate(_INVISIBLE).strip()).strip()


def fold(name: str) -> str:
    """What two spellings of one name have in common."""
    return "".join(unicodedata.normalize("NFKC", tidy(name)).casefold().split())


def words(name: str) -> list[str]:
    """Such as "opc", "quality" and "2" for "OPCQuality_2"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def locate(wanted: Iterable[str], names: Sequence[str], source: str) -> dict[str, int]:
    """The position in `names` of each wanted name that is there. An exact spelling goes first."""
    spelled = {name: tidy(name) for name in wanted}
    claimed = set(spelled.values())
    exact, alike = defaultdict(list), defaultdict(list)
    for i, name in enumerate(names):
        exact[name].append(i)
        # A lone "t" is the time and "T" a temperature, so neither stands in for the other.
        if name not in claimed and name != "t":
            alike[fold(name)].append(i)
    found: dict[str, int] = {}
    owners: dict[int, str] = {}
    for name, spelling in spelled.items():
        places = exact.get(spelling) or alike.get(fold(name), [])
        if len(places) > 1:
            twins = " and ".join(f"{names[i]!r} (column {i + 1})" for i in places[:2])
            raise DataError(f"{source}: {name!r} could be both {twins}. Rename or remove one.")
        if places:
            if owners.setdefault(places[0], name) != name:
                raise DataError(
                    f"{source}: {names[places[0]]!r} could be both {owners[places[0]]!r} and {name!r}. "
                    "Spell it as the spec does."
                )
            found[name] = places[0]
    return found


def listing(names: Iterable[object], most: int = 4) -> str:
    """The first few of some names, for a message."""
    quoted = [repr(str(name)[:60]) for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most:,} more" if len(quoted) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
