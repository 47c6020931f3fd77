"""What the codes of a quality column mean. One that is not understood never counts as good."""

import re
from collections import Counter
from collections.abc import Collection, Iterable

import numpy as np

from ....protocol.arrays import Mask
from ....protocol.errors import DataError
from ....protocol.spec.data_options import DataOptions
from ..cells.cell_types import is_status
from ..cells.modes import TRUTH
from ..cells.names import counted, fold, listing
from ..cells.sheet import Cells, Sheet
from .quality_columns import BAD_IF_TRUE, GOOD_IF_TRUE, QUALITY_WORDS, Rating

_GOOD = re.compile(
    r"(opc_?)?(quality_?)?good.*|g|ok(ay)?|valid[eo]?|normal|noerror|pass(ed)?|gut|gültig|bon(ne)?|buen[ao]"
    r"|buon[ao]|bo[am]|goed|хорошее|良好|正常"
)
_BAD = re.compile(
    r"(opc_?)?(quality_?)?(bad|uncertain|questionable|invalid|error|suspect|doubtful|stale|notgood).*|b|u|nok"
    r"|schlecht|unsicher|ungültig|mauvaise?|mal[ao]"
)
_NO_REMARK = ("", "-", "none", "null", "na", "nan")
_MOST_CODES = 500
_OPC_GOOD = range(192, 256)
_OPC_UA_UNCERTAIN = 2**30


def codes_in_use(cells: Cells, ratings: Iterable[Rating]) -> set[str]:
    """Those of one column can show what another's mean, as 192 shows that 0 is bad."""
    columns = (cells.columns[rating.column] for rating in ratings if rating.column in cells.columns)
    return {_code(cell) for column in columns for cell in column.unique().to_pylist()}


def not_good(
    sheet: Sheet, cells: Cells, rating: Rating, used: Mask, others: set[str], options: DataOptions
) -> Mask:
    """Which of the `used` rows to set aside. `others` holds the codes in use in the file."""
    name = sheet.names[rating.column] or f"column {rating.column + 1}"
    spelled = cells.columns[rating.column].dictionary_encode(null_encoding="encode")
    codes, which = [_code(cell) for cell in spelled.dictionary.to_pylist()], spelled.indices.to_numpy()
    counts: Counter[str] = Counter()
    for code, count in zip(codes, np.bincount(which[used], minlength=len(codes)).tolist(), strict=True):
        counts[code] += count
    counts = +counts
    if len(counts) > _MOST_CODES:
        raise DataError(
            f"{sheet.source}: {name!r} has too many values for a quality. Name the right column as `quality` "
            "under [data], or set quality = false."
        )
    declared = {_code(code) for code in options.good}
    context = {*codes, *({"192"} & others)}
    verdicts = {code: _verdict(code, rating.words, context, set()) for code in counts}
    # The declared codes may be meant for another column, or another file, than one that explains itself.
    clear = True in verdicts.values() and all(verdicts[code] is not None for code in counts if code)
    if declared and not (clear and (declared.isdisjoint(counts) or "192" in context - declared)):
        verdicts = {code: _verdict(code, rating.words, context, declared) for code in counts}
    if "" in counts:
        # A column either marks the exceptions and leaves the rest blank, or rates every reading.
        rated = sum(count for code, count in counts.items() if verdicts[code])
        verdicts[""] = True if "" in declared or counts[""] >= rated or rating.words & BAD_IF_TRUE else None
    unknown = [code for code, _ in counts.most_common() if verdicts[code] is None]
    if unknown:
        mostly = 2 * sum(counts[code] for code in unknown) > counts.total()
        remedy = "List the codes of good readings as `good` under [data], or set quality = false."
        if not rating.sure and (mostly or max(map(len, unknown)) > 2):
            sheet.note(
                f"{name!r} may be a quality, but {listing(unknown)} set nothing aside. If it is one, name it "
                "as `quality` under [data], and list the codes of good readings as `good`."
            )
            verdicts.update(dict.fromkeys(unknown, True))
        elif mostly:
            row = int(np.argmax(used & np.array([code == unknown[0] for code in codes])[which]))
            raise DataError(
                f"{sheet.place(cells.lines[row], rating.column)}: it is unclear what the quality "
                f"{listing(unknown, 6)} means. {remedy}"
            )
        else:
            sheet.note(f"in {name!r}, {listing(unknown)} is not understood, and counts as not good. {remedy}")
    bad: Mask = used & ~np.array([bool(verdicts.get(code)) for code in codes])[which]
    if bad.any():
        sheet.note(f"set aside {counted(int(bad.sum()), 'cell')} that {name!r} marks as not good.")
    return bad


def _code(cell: object) -> str:
    """One spelling for 192, 192.0 and 0xC0, and one for each word."""
    text = fold(str(cell))[:64]
    if re.fullmatch(r"0x[0-9a-f]+", text):
        return str(int(text, 16))
    if match := re.fullmatch(r"([-+]?\d+)([.,]0*)?", text):
        return str(int(match[1]))
    return "" if text in _NO_REMARK else text


def _number(code: str) -> int | None:
    return int(code) if re.fullmatch(r"-?\d+", code) else None


def _verdict(code: str, said: Collection[str], codes: Collection[str], declared: set[str]) -> bool | None:
    """Whether a code stands for a good reading, given the words of the column's name and its other codes."""
    number = _number(code)
    truth = {"1": True, "0": False, "y": True, "n": False, "t": True, "f": False, **TRUTH}.get(code)
    numbers = {other for other in map(_number, codes) if other is not None}
    # Typed formats hand true and false over as 1 and 0.
    if code in declared or (truth is not None and str(truth).lower() in declared):
        return True
    if _GOOD.fullmatch(code):
        return True
    if declared or _BAD.fullmatch(code):
        return False
    if not GOOD_IF_TRUE.isdisjoint(said) and truth is not None:
        return truth
    if not BAD_IF_TRUE.isdisjoint(said) and truth is not None and numbers <= {0, 1}:
        return not truth
    if code in TRUTH:
        return TRUTH[code] if not QUALITY_WORDS.isdisjoint(said) else None
    if number is None:
        return False if is_status(code) else None
    if "192" in codes:
        return number in _OPC_GOOD
    # OPC UA and PI write 0 for good, and a huge or a negative number for the rest.
    others = numbers - {0}
    if (others or "status" in said) and all(other < -1 or other >= _OPC_UA_UNCERTAIN for other in others):
        return number == 0
    return None
