"""Propose roles, subsystems and neighbours for the columns of a table."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...protocol.arrays import Floats, Ints
from ...protocol.errors import DataError
from ...protocol.spec import SubsystemSpec
from ...protocol.table import Table
from .columns import moves_in_steps, state_read_by, suspect_sentinels, unusable
from .couplings import Couplings, find_couplings, transitions, without_spikes
from .partition import namesakes, partition

MAX_DRAFTED_COLUMNS = 4000
_EXAMINED_CELLS = 10_000_000
_EXAMINED_ROWS = 50_000


@dataclass
class Proposal:
    subsystems: list[SubsystemSpec] = field(default_factory=list)
    left_out: dict[str, list[str]] = field(default_factory=dict)
    """Columns, by the reason."""
    likely_inputs: list[str] = field(default_factory=list)
    idle_inputs: list[str] = field(default_factory=list)
    """Inputs that were seen to drive nothing, and so go to every subsystem."""
    sentinels: list[float] = field(default_factory=list)
    transitions: int = 0
    """How many pairs of successive samples the couplings rest on."""


def propose(table: Table, inputs: Sequence[str], sensors: Sequence[str]) -> Proposal:
    """Every other usable column is a hidden state. A sensor that reads none is a state itself."""
    proposal = Proposal()
    usable = _usable(table, {*inputs, *sensors}, proposal)
    if len(usable) > MAX_DRAFTED_COLUMNS:
        raise DataError(
            f"{table.source}: {len(usable):,} columns are more than the {MAX_DRAFTED_COLUMNS:,} that a draft "
            "can weigh against each other. Draft one plant area at a time."
        )
    kept = set(usable)
    inputs, sensors = [n for n in inputs if n in kept], [n for n in sensors if n in kept]
    online = {*inputs, *sensors}
    hidden = [name for name in usable if name not in online]
    if not hidden and not sensors:
        raise DataError(
            f"{table.source}: no column is left to be a state; each is an input, constant, a "
            "counter or text. "
            "Export the quantities to estimate as well."
        )
    values, steps = _examined(table, usable)
    position = {name: i for i, name in enumerate(usable)}
    reads, candidates = {}, [position[name] for name in hidden]
    for sensor in sensors:
        state = state_read_by(values[:, position[sensor]], values, candidates)
        reads[sensor] = sensor if state is None else usable[state]
    wanted = {*hidden, *reads.values()}
    states = [name for name in usable if name in wanted]
    before, after = transitions(values[:, [position[name] for name in (*states, *inputs)]], steps)
    proposal.transitions = len(before)
    couplings = find_couplings(before, after, len(states)) if len(before) else {}
    read = set(reads.values())
    measured = {i for i, name in enumerate(states) if name in read}
    named = namesakes([*states, *inputs], measured)
    groups = partition(len(states), couplings, measured, named, before)
    driving = {driver for driver, _ in couplings}
    couplings |= {(i, bearer): 0.0 for i, bearer in named.items() if i >= len(states) and i not in driving}
    driving |= set(named)
    proposal.idle_inputs = [name for i, name in enumerate(inputs, len(states)) if i not in driving]
    proposal.subsystems = _subsystems(groups, couplings, states, inputs, reads, proposal.idle_inputs)
    proposal.likely_inputs = [name for name in hidden if moves_in_steps(table.select([name])[:, 0])]
    return proposal


def _usable(table: Table, named: set[str], proposal: Proposal) -> list[str]:
    """The user's own choice of a column stands, unless the column has no numbers."""
    usable = []
    every = set(table.columns)
    for name, readings in zip(table.columns, table.values.T, strict=True):
        reason = unusable(readings)
        if name.endswith("_std") and name.removesuffix("_std") in every and name not in named:
            reason = reason or "named like the standard deviation of an estimate"
        if reason is None or (name in named and not np.isnan(readings).all()):
            usable.append(name)
            proposal.sentinels += [v for v in suspect_sentinels(readings) if v not in proposal.sentinels]
        else:
            proposal.left_out.setdefault(reason, []).append(name)
    return usable


def _examined(table: Table, names: Sequence[str]) -> tuple[Floats, Ints]:
    """All rows, or stretches spread over a long history."""
    most = min(_EXAMINED_ROWS, _EXAMINED_CELLS // len(names))
    rows = np.arange(len(table))
    if len(table) > most:
        starts = np.linspace(0, len(table) - most // 20, 20).astype(np.int64)
        rows = (starts[:, None] + np.arange(most // 20)).ravel()
    steps = np.where(np.diff(rows, prepend=-2) == 1, table.steps[rows], 0)
    return without_spikes(Table(table.columns, table.values[rows], steps).select(names)), steps


def _subsystems(
    groups: Sequence[Sequence[int]],
    couplings: Couplings,
    states: Sequence[str],
    inputs: Sequence[str],
    reads: dict[str, str],
    idle: Sequence[str],
) -> list[SubsystemSpec]:
    group_of = {state: g for g, group in enumerate(groups) for state in group}
    neighbors, driven_by = defaultdict(set), defaultdict(set)
    for driver, driven in couplings:
        if driver < len(states):
            neighbors[group_of[driven]].add(group_of[driver])
        else:
            driven_by[group_of[driven]].add(inputs[driver - len(states)])
    subsystems = []
    for g, group in enumerate(groups):
        own = tuple(states[i] for i in group)
        measures = {sensor: state for sensor, state in reads.items() if state in own}
        subsystems.append(
            SubsystemSpec(
                name=f"unit{g + 1}",
                states=own,
                inputs=tuple(name for name in inputs if name in driven_by[g] or name in idle),
                sensors=tuple(measures),
                measures=measures,
                neighbors=tuple(f"unit{other + 1}" for other in sorted(neighbors[g] - {g})),
            )
        )
    return subsystems
