"""Classify a cell as a number, a date, text and so on, to find a file's layout. Nothing is converted."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from enum import Enum, auto


class CellType(Enum):
    EMPTY = auto()
    STATUS = auto()
    """Text that historians and spreadsheets write in place of a reading."""
    NUMBER = auto()
    DATE = auto()
    """With or without a time of day."""
    CLOCK = auto()
    TEXT = auto()


VALUES = (CellType.NUMBER, CellType.DATE, CellType.CLOCK)
_SWITCH_POSITIONS = {"true", "on", "yes", "open", "running", "false", "off", "no", "closed", "stopped"}
MONTHS = {
    "jan": "ene|gen",
    "feb": "f[eé]v",
    "mar": "mär|mrz|mrt",
    "apr": "avr|abr",
    "may": "mai|mag|mei|maj",
    "jun": "juin|giu",
    "jul": "juil|lug",
    "aug": "ao[uû]|ago",
    "sep": "set",
    "oct": "okt|ott|out",
    "nov": "nov",
    "dec": "dez|déc|dic",
}
"""How a month's name starts in English, and in other languages of western Europe."""

_NUMBER = re.compile(
    r"\(?[-+−–]?(\d{1,3}([,.'’ \xa0\u202f]\d{3})+([.,]\d*)?|\d+([.,]\d*)?|[.,]\d+)([ed][-+−]?\d+)?[-)]?", re.I
)
_MONTH = rf"({'|'.join([*MONTHS, *MONTHS.values()])})[^\W\d]*\.?"
DAY_AND_MONTH = rf"(\d\d?[-/]\d\d?|\d\d?\.\d\d?\.|\d\d?\.?[-/ ]?{_MONTH}|{_MONTH}[-/ ]+\d\d?)"
_DAY = (
    r"(\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?日?|\d\d?[-/.] ?\d\d?[-/.] ?(\d{4}|\d\d)|\d{8}(?=[T _]\d\d)"
    rf"|\d{{1,4}}\.?[-/ ]?{_MONTH}[-/ ,]*\d{{2,4}}|{_MONTH}[-/ ]\d\d?[-/ ,]+\d{{2,4}}"
    rf"|({DAY_AND_MONTH}|\d\d\.\d\d)(?=,? +\d\d?[:.]\d\d))"
)
_ZONE = r"( ?[a-z]{1,5})?( ?[-+][\d:]+)?( ?[(\[].*[)\]]| [a-z_]+/[\w/+-]+| [a-z. ]+ time| [a-z_]+)?"
_DATE = re.compile(
    rf"([a-z]{{2,9}}\.?,? )?{_DAY}((T|[ _:-]|, ) *\d[\d:.h-]*(,\d+)?( ?[ap]\.?m\.?)?{_ZONE}( \d{{4}})?)?"
    rf"|\d\d?:\d\d[\d:.]*( ?[ap]m)?,? {_DAY}",
    re.I,
)
_CLOCK = re.compile(r"\d+:\d\d(:\d\d([.,]\d+)?)?( ?[ap]\.?m\.?)?(Z| ?[-+][\d:]+)?", re.I)
_STATUS = re.compile(
    r"[-+]?(nan|inf|infinity)|n/?a|<na>|nat|null|none|[-?*.]+|#[a-z/0]+[!?]?|err(or)?|missing|invalid|offline"
    r"|(bad|uncertain)([ _].*)?|.*(time ?out|fail(ed|ure)?)|no (data|sample|result|value)|not connect(ed)?"
    r"|(intf )?shut ?(down)?|scan off|pt created|configure|out of serv(ice)?|(over|under) ?range",
    re.I,
)
_TIME_NAME = re.compile(
    r"time|date|stamp|zeit|datum|fecha|hora|heure|temps|tiempo|tempo|tijd|czas|epoch|^ts$|^t$|时间|時間|日時|время|дата"
)


def cell_type(cell: str) -> CellType:
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip()
    if not text:
        return CellType.EMPTY
    if len(text) > 80:
        return CellType.TEXT
    for pattern, kind in ((_NUMBER, CellType.NUMBER), (_DATE, CellType.DATE), (_CLOCK, CellType.CLOCK)):
        if pattern.fullmatch(text):
            return kind
    return (
        CellType.STATUS if _STATUS.fullmatch(text) or text.casefold() in _SWITCH_POSITIONS else CellType.TEXT
    )


def is_status(cell: str) -> bool:
    """Whether text stands for the lack of a reading, as the position of a switch does not."""
    return cell_type(cell) is CellType.STATUS and cell.strip().casefold() not in _SWITCH_POSITIONS


def usual_type(cells: Iterable[str]) -> CellType:
    """The type of most cells that hold something."""
    types = Counter(map(cell_type, cells))
    del types[CellType.EMPTY], types[CellType.STATUS]
    return max(types, key=lambda kind: (types[kind], kind in VALUES), default=CellType.EMPTY)


def speaks_of_time(name: str) -> bool:
    return bool(_TIME_NAME.search(name.strip().casefold()))
