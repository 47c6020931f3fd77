"""The simulators by name, and the options that each takes."""

from collections.abc import Callable
from typing import Any

from ...protocol.errors import InputError, suggest
from . import catalyst, chain, reactors, separator, soil
from .network import NOISES
from .simulator import Process, Simulator

_CATALOG: dict[str, tuple[Callable[..., Process], tuple[str, ...]]] = {
    "cstr": (reactors.process, ("noise",)),
    "soil": (soil.process, ("irrigation",)),
    "chain": (chain.process, ("units", "noise")),
    "separator": (separator.process, ()),
    "catalyst": (catalyst.process, ()),
}
SIMULATORS = tuple(_CATALOG)


def make_simulator(
    name: str,
    *,
    seed: int = 0,
    units: int | None = None,
    noise: str | None = None,
    irrigation: str | None = None,
) -> Simulator:
    """One of `SIMULATORS`. None leaves an option at its default."""
    if name not in _CATALOG:
        raise InputError(f"There is no simulator {name!r}. {suggest(name, SIMULATORS)}")
    build, accepted = _CATALOG[name]
    given: dict[str, Any] = {"units": units, "noise": noise, "irrigation": irrigation}
    options = {option: value for option, value in given.items() if value is not None}
    for option in options:
        if option not in accepted:
            takers = " and ".join(other for other, (_, takes) in _CATALOG.items() if option in takes)
            raise InputError(f"--{option} applies to {takers}, not to {name}. Leave it out.")
    for option, choices in (("noise", NOISES), ("irrigation", soil.IRRIGATIONS)):
        if option in options and options[option] not in choices:
            raise InputError(f"--{option} cannot be {options[option]!r}. {suggest(options[option], choices)}")
    if units is not None and not 1 <= units <= chain.MAX_UNITS:
        raise InputError(f"--units cannot be {units}. A chain has 1 to {chain.MAX_UNITS:,} reactors.")
    if seed < 0:
        raise InputError(f"--seed cannot be {seed}. Give a whole number from 0 up.")
    return Simulator(build(**options), seed)
