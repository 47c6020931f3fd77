"""Write a proposal as a plant.toml, with comments that say what to check."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ...protocol.spec.plant_spec import SubsystemSpec
from ...protocol.table import Table
from ..history.time.stamps import SECOND, duration
from ..toml_text import WIDTH, entry, inline
from .columns import DISCRETE, TEXT
from .couplings import FEWEST_TRANSITIONS
from .proposal import Proposal

_AS_A_WHOLE = "The plant is kept as one subsystem. `koopmesh init --split` drafts several."
_IN_PARTS = "Check it against the flowsheet: data shows what moves together, which is not always a pipe."


def render(name: str, proposal: Proposal, table: Table, data: Mapping[str, Any]) -> str:
    lines = [
        *_comment(f"Drafted by `koopmesh init` from {len(table):,} rows of {table.source}."),
        *_comment(_AS_A_WHOLE if len(proposal.subsystems) == 1 else _IN_PARTS),
        *(line for task in advice(proposal) for line in _comment(task, "TO DO: ")),
        "",
        entry("name", name),
    ]
    if table.period is None:
        lines.append('# sample_period = "60 s"  # the data gives none, so rows are consecutive samples')
    else:
        lines.append(entry("sample_period", duration(table.period * SECOND)))
    lines += ["", "[data]", *(entry(key, value) for key, value in data.items())]
    if proposal.sentinels:
        lines.append(f"# missing = {inline([*listed(data.get('missing', [])), *proposal.sentinels[:10]])}")
    lines += [line for note in table.notes for line in _comment(note)]
    for reason, names in proposal.left_out.items():
        lines += _comment(_names(names), f"Left out ({reason}): ")
    lines += [
        "",
        "# states     are estimated. Remove those that you do not need.",
        "# inputs     are set from outside, and known online.",
        "# sensors    are read online; `measures` says which state each reads.",
        "# neighbors  are the subsystems whose states drive this one.",
        "# bounds     may be added, in the data's units: bounds = { NAME = [0, inf] }",
    ]
    for subsystem in proposal.subsystems:
        lines += ["", f"[subsystems.{subsystem.name}]", *_subsystem(subsystem)]
    return "\n".join(lines) + "\n"


def advice(proposal: Proposal) -> Iterator[str]:
    """What the user has yet to settle."""
    if not any(subsystem.sensors for subsystem in proposal.subsystems):
        yield (
            "No sensors are named, so nothing would correct the estimates. List the columns that are "
            "available online under `sensors`, or draft again with --sensors."
        )
    if not any(subsystem.inputs for subsystem in proposal.subsystems):
        yield (
            "No inputs are named. Move any that the plant has from `states` to `inputs`, or "
            "draft again with --inputs."
        )
    if proposal.likely_inputs:
        yield f"These states move in steps, as inputs do: {_names(proposal.likely_inputs)}."
    if labs := [state for subsystem in proposal.subsystems for state in subsystem.labs]:
        yield (
            "These states are mostly blank or repeat their last value, so they are listed as `labs`: "
            f"{_names(labs)}. Set `lab_delay` to the time from drawing a sample to knowing its result."
        )
    if proposal.likely_labs:
        yield (
            f"These columns are mostly blank or repeat their last value: {_names(proposal.likely_labs)}. If "
            "one holds lab results, list it under `states` and `labs`, not `sensors`, and set `lab_delay`."
        )
    if switches := proposal.left_out.get(DISCRETE):
        yield (
            f"These columns take a few values only: {_names(switches)}. If one is a mode or a command, "
            "draft again with it among --inputs."
        )
    if TEXT in proposal.left_out:
        yield "If a column of text holds modes, such as Heat and Cool, draft again with it among --inputs."
    if proposal.patchy:
        yield (
            f"These states cover only part of the history, down to {min(proposal.patchy.values()):.0%}: "
            f"{_names(proposal.patchy)}. A subsystem learns only from rows that have all its states, so "
            "try without those that you do not need."
        )
    if proposal.sentinels:
        yield (
            f"These values recur far from all others: {inline(list(proposal.sentinels[:10]))}. If they "
            "stand for no reading, use the line for `missing` under [data]."
        )
    if proposal.too_short:
        yield (
            f"Couplings take {FEWEST_TRANSITIONS} successive samples to find, and there are "
            "fewer. Group the states yourself."
        )
    elif proposal.idle_inputs and len(proposal.subsystems) > 1:
        yield (
            f"No effect was seen of {_names(proposal.idle_inputs)}, which every subsystem therefore lists. "
            "Keep each only where it acts."
        )


def _subsystem(subsystem: SubsystemSpec) -> Iterator[str]:
    yield entry("states", subsystem.states)
    yield entry("inputs", subsystem.inputs)
    yield entry("sensors", subsystem.sensors)
    if measures := {sensor: state for sensor, state in subsystem.measures.items() if sensor != state}:
        yield entry("measures", measures)
    if subsystem.labs:
        yield entry("labs", subsystem.labs)
        yield '# lab_delay = "1 h"  # without it, a result counts as known when its sample is drawn'
    yield entry("neighbors", subsystem.neighbors)


def listed(value: object) -> list[object]:
    return list(value) if isinstance(value, list) else [value]


def _names(names: Iterable[str]) -> str:
    return ", ".join(map(inline, names))


def _comment(text: str, label: str = "") -> list[str]:
    printable = "".join(c if c.isprintable() else " " for c in label + text)
    return textwrap.wrap(
        printable,
        WIDTH,
        initial_indent="# ",
        subsequent_indent="#   ",
        break_long_words=False,
        break_on_hyphens=False,
    )
