"""Every error that koopmesh raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class KoopmeshError(Exception):
    """The root of every error that koopmesh raises on purpose. The message is written for the user.

    Example:
        >>> issubclass(koopmesh.InputError, koopmesh.KoopmeshError)
        True
    """


class InputError(KoopmeshError):
    """A spec, data or a model cannot be used. The message names the place, the cause and the remedy.

    Example:
        >>> try:
        ...     model.estimator().step([2.0])
        ... except koopmesh.InputError as error:
        ...     print(error)
        expected shape (2,), for LI, pump, and found (1,).
    """


class SpecError(InputError):
    """A plant spec that cannot be used."""


class DataError(InputError):
    """Recorded or live data that cannot be used."""


class ModelError(InputError):
    """A model that is missing, damaged, too new, or unstable under the chosen estimator."""


class ProtocolError(KoopmeshError):
    """A peer sent something that the wire protocol does not allow."""


class RunError(KoopmeshError):
    """A run failed for a reason other than its input: a dead process, a full disk, a failed solve."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest of `choices` to a mistyped `word`, or else lists them."""
    known = {choice.casefold(): choice for choice in choices}
    close = get_close_matches(word.casefold(), known, n=1)
    if close:
        return f"Did you mean {known[close[0]]!r}?"
    if not known:
        return "There are none to choose from."
    shown = ", ".join(repr(choice) for choice in list(known.values())[:12])
    return f"Choose from {shown}{', …' if len(known) > 12 else '.'}"
