"""Convert modes such as Auto and Manual to numbers.

A word's number never depends on which other words a file holds, so it is the same in the history and later.
"""

from collections.abc import Collection, Mapping

from ....protocol.spec.data_options import DataOptions
from .names import fold


def _pair(ones: str, zeros: str) -> dict[str, float]:
    return {**dict.fromkeys(ones.split(), 1.0), **dict.fromkeys(zeros.split(), 0.0)}


_TRUTH = _pair("true yes wahr ja vrai oui verdadero vero sí", "false no falsch nein faux non falso")
TRUTH = {word: bool(number) for word, number in _TRUTH.items()}
_PAIRS = (
    _TRUTH
    | _pair(
        "on open opened running run started enabled active ein an auf offen marche ouvert abierto encendido",
        "off closed close stopped stop disabled inactive aus zu geschlossen arrêt fermé cerrado apagado",
    ),
    _pair(
        "auto aut aut. automatic automatik automatique automático", "manual man man. manu hand manuell manuel"
    ),
    _pair("remote fern", "local lokal"),
)
MOST_MODES = 12


def are_modes(texts: Collection[str]) -> bool:
    """Whether some texts are those of a switch or a controller, rather than plain true and false."""
    folded = {fold(text) for text in texts} - set(TRUTH)
    known = sum(any(word in pair for pair in _PAIRS) for word in folded)
    return known > 0 and 2 * known >= len(folded)


def declared_modes(tag: str, options: DataOptions) -> dict[str, float] | None:
    """By folded word."""
    modes = options.modes.get(tag) or next(
        (modes for name, modes in options.modes.items() if fold(name) == fold(tag)), None
    )
    return None if modes is None else {fold(word): number for word, number in modes.items()}


def usual_modes(texts: Collection[str]) -> Mapping[str, float] | None:
    """By folded word. None where two modes would share a number, as Hand and Off would."""
    pairs = [pair for pair in _PAIRS if any(fold(text) in pair for text in texts)]
    return None if len(pairs) > 1 else pairs[0] if pairs else {}


def numbered(texts: Collection[str]) -> dict[str, int]:
    """A proposal for the spec's `modes`: from 0, with what is off or manual first."""
    known = {word: number for pair in _PAIRS for word, number in pair.items()}
    distinct = {fold(text): text for text in sorted(texts, reverse=True)}
    ordered = sorted(distinct, key=lambda word: (known.get(word, 2), word not in _PAIRS[0], word))
    return {distinct[word]: number for number, word in enumerate(ordered)}
