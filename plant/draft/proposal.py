"""Propose roles, subsystems and neighbours for the columns of a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.errors import DataError
from ...protocol.spec.plant_spec import SubsystemSpec
from ...protocol.table import Table
from .columns import holds_results, is_sparse, moves_in_steps, recorded_share, state_read_by, unusable
from .couplings import find_couplings, transitions
from .partition import in_numbered_units, namesakes, partition
from .rows import examined
from .wiring import Wiring, add_informative_readings

MAX_DRAFTED_COLUMNS = 4000
ALWAYS_WHOLE = 32
"""One agent handles this many states with ease, and a split that data alone suggests tends to lose."""
_LARGEST_WHOLE = 150
_MOST_HEARD = 1 / 3
"""Agents that each hear more of the plant than this save too little to be worth what a split loses."""


@dataclass
class Proposal:
    subsystems: list[SubsystemSpec] = field(default_factory=list)
    left_out: dict[str, list[str]] = field(default_factory=dict)
    """Columns, by the reason."""
    likely_inputs: list[str] = field(default_factory=list)
    likely_labs: list[str] = field(default_factory=list)
    """Columns that look like lab results, and that were named as sensors or may be inputs."""
    idle_inputs: list[str] = field(default_factory=list)
    """Inputs that were seen to drive nothing, and so go to every subsystem."""
    patchy: dict[str, float] = field(default_factory=dict)
    """Hidden states that cover much less of the history than others do, with the share that they cover."""
    sentinels: Sequence[float] = ()
    """Values that may stand for no reading."""
    too_short: bool = False
    """There were too few successive samples to find couplings in."""


def propose(
    table: Table,
    inputs: Sequence[str],
    sensors: Sequence[str],
    sentinels: Sequence[float] = (),
    split: bool = False,
) -> Proposal:
    """Every other usable column is a hidden state. A sensor that reads none is a state itself.

    With `split`, even a plant that one agent would handle better is split.
    """
    proposal = Proposal(sentinels=sentinels)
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
            f"{table.source}: no column is left to be a state; each is an input, constant, a counter, "
            "a switch or text. Export the quantities to estimate as well."
        )
    values, steps = examined(table, usable, sentinels)
    position = {name: i for i, name in enumerate(usable)}
    reads, candidates = {}, [position[name] for name in hidden]
    for sensor in sensors:
        state = state_read_by(values[:, position[sensor]], values, candidates)
        reads[sensor] = sensor if state is None else usable[state]
    wanted = {*hidden, *reads.values()}
    states = [name for name in usable if name in wanted]
    names, read = [*states, *inputs], set(reads.values())
    wiring = Wiring([range(len(states))], [set()], [set(range(len(states), len(names)))])
    measured = {i for i, name in enumerate(states) if name in read}
    named = namesakes(names, measured)
    # Where the units are known, their sparse models are learned better than one dense model is.
    in_units = in_numbered_units(len(states), measured, named)
    if split or in_units or len(states) > ALWAYS_WHOLE:
        before, after = transitions(values[:, [position[name] for name in names]], steps)
        parts, idle = _split(len(states), measured, named, before, after)
        # One model of the whole plant takes more rows than it has columns, several times over.
        feasible = len(states) <= _LARGEST_WHOLE and len(before) >= 3 * len(names)
        if split or in_units or not feasible or parts.share_heard() <= _MOST_HEARD:
            wiring, proposal.too_short = parts, not len(before)
            proposal.idle_inputs = [names[i] for i in idle]
    sparse = [name for name in (*hidden, *sensors) if is_sparse(table.select([name])[:, 0])]
    held = [name for name in (*hidden, *sensors) if holds_results(table.select([name])[:, 0])]
    # Until the inputs are named, a held column may just as well be a set point.
    labs = {*sparse, *(held if inputs else ())} - online
    proposal.likely_labs = [name for name in dict.fromkeys(sparse + held) if name not in labs]
    proposal.subsystems = _subsystems(wiring, names, reads, labs)
    proposal.likely_inputs = [name for name in hidden if moves_in_steps(table.select([name])[:, 0])]
    shares = {name: recorded_share(table.select([name])[:, 0]) for name in hidden}
    most = max(shares.values(), default=0.0)
    proposal.patchy = {name: share for name, share in shares.items() if share < 2 / 3 * most}
    return proposal


def _split(
    states: int, measured: set[int], named: dict[int, int], before: Floats, after: Floats
) -> tuple[Wiring, list[int]]:
    """The subsystems, and the inputs that were seen to drive none. The first `states` columns are states."""
    couplings = find_couplings(before, after, states) if len(before) else {}
    groups = partition(states, couplings, measured, named, before)
    inputs, driving = range(states, before.shape[1]), {driver for driver, _ in couplings}
    couplings |= {(i, named[i]): 0.0 for i in inputs if i in named and i not in driving}
    idle = [i for i in inputs if i not in driving and i not in named]
    wiring = Wiring.along(groups, couplings, idle)
    if len(before):
        add_informative_readings(wiring, before, [*sorted(measured), *inputs])
    return wiring, idle


def _usable(table: Table, named: set[str], proposal: Proposal) -> list[str]:
    """The user's own choice of a column stands, unless the column has no numbers."""
    usable = []
    every = set(table.columns)
    for name, readings in zip(table.columns, table.values.T, strict=True):
        reason = unusable(name, readings)
        if name.endswith("_std") and name.removesuffix("_std") in every and name not in named:
            reason = reason or "named like the standard deviation of an estimate"
        if reason is None or (name in named and not np.isnan(readings).all()):
            usable.append(name)
        else:
            proposal.left_out.setdefault(reason, []).append(name)
    return usable


def _subsystems(
    wiring: Wiring, names: Sequence[str], reads: dict[str, str], labs: set[str]
) -> list[SubsystemSpec]:
    subsystems = []
    for g, group in enumerate(wiring.groups):
        own = tuple(names[i] for i in group)
        measures = {sensor: state for sensor, state in reads.items() if state in own}
        subsystems.append(
            SubsystemSpec(
                name=f"unit{g + 1}",
                states=own,
                inputs=tuple(names[i] for i in sorted(wiring.inputs[g])),
                sensors=tuple(measures),
                measures=measures,
                neighbors=tuple(f"unit{other + 1}" for other in sorted(wiring.neighbors[g])),
                lab_delay={state: 0.0 for state in own if state in labs},
            )
        )
    return subsystems
