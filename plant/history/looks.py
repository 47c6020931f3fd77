"""What a cell looks like. This finds the layout of a file; it converts nothing."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from enum import Enum, auto


class Look(Enum):
    EMPTY = auto()
    STATUS = auto()
    """Text that historians and spreadsheets write in place of a reading."""
    NUMBER = auto()
    DATE = auto()
    """With or without a time of day."""
    CLOCK = auto()
    TEXT = auto()


VALUES = (Look.NUMBER, Look.DATE, Look.CLOCK)
SWITCH_POSITIONS = {
    **dict.fromkeys(("true", "on", "yes", "open", "running"), 1.0),
    **dict.fromkeys(("false", "off", "no", "closed", "stopped"), 0.0),
}


_NUMBER = re.compile(
    r"\(?[-+−–]?(\d{1,3}([,.'’ \xa0\u202f]\d{3})+([.,]\d*)?|\d+([.,]\d*)?|[.,]\d+)([ed][-+−]?\d+)?[-)]?", re.I
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"([a-z]{3,9},? )?"
    rf"(\d{{4}}[-/.年] ?\d\d?[-/.月] ?\d\d?日?|\d\d?[-/.] ?\d\d?[-/.] ?(\d{{4}}|\d\d)"
    r"|\d{8}(?=[T _]\d\d)"
    rf"|\d{{1,4}}\.?[-/ ]?{_MONTH}[-/ ,]*\d{{2,4}}|{_MONTH}[-/ ]\d\d?[-/ ,]+\d{{2,4}})"
    r"((T|[ _:]|, ) *\d[\d:.,]*( ?[ap]\.?m\.?)?( ?[a-z]{1,5})?( ?[-+][\d:]+)?)?",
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
    r"time|date|stamp|zeit|datum|fecha|hora|heure|temps|^ts$|^t$|时间|時間|日時|время|дата"
)


def look(cell: str) -> Look:
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip()
    if not text:
        return Look.EMPTY
    if len(text) > 64:
        return Look.TEXT
    for pattern, kind in ((_NUMBER, Look.NUMBER), (_DATE, Look.DATE), (_CLOCK, Look.CLOCK)):
        if pattern.fullmatch(text):
            return kind
    return Look.STATUS if _STATUS.fullmatch(text) or text.casefold() in SWITCH_POSITIONS else Look.TEXT


def usual_look(cells: Iterable[str]) -> Look:
    """The look of most cells that hold something."""
    looks = Counter(map(look, cells))
    del looks[Look.EMPTY], looks[Look.STATUS]
    return max(looks, key=lambda kind: (looks[kind], kind in VALUES), default=Look.EMPTY)


def speaks_of_time(name: str) -> bool:
    return bool(_TIME_NAME.search(name.strip().casefold()))
