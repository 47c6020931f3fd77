"""Group the states into subsystems, from the graph of their couplings."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import networkx as nx
import numpy as np

from ...protocol.arrays import Floats
from .couplings import Couplings

MOST_STATES = 24
"""In a drafted subsystem."""
_ALIKE = 0.5
"""The correlation that places a state which is coupled to no measured one."""
_HOP = 0.3
"""The length of a weak coupling between states that move alike; it is 1 more if they do not."""


def partition(
    states: int, couplings: Couplings, measured: Collection[int], named: Mapping[int, int], samples: Floats
) -> list[list[int]]:
    """States are numbered from 0, and inputs from `states` on. `named` comes from `namesakes`,
    and `samples` holds the standardised columns.

    Each hidden state joins the measured state nearest to it, so that subsystems have sensors. These cells
    are then merged by Louvain's community detection, but two that each have an input of their own, as
    process units do, stay apart.
    """
    graph = nx.Graph()
    graph.add_nodes_from(range(states))
    for (driver, driven), share in couplings.items():
        if driver < states:
            known = graph.get_edge_data(driver, driven, {"weight": 0.0})["weight"]
            graph.add_edge(driver, driven, weight=known + share)
    cell_of = _cells(graph, sorted(measured), samples) | {
        i: bearer for i, bearer in named.items() if i < states
    }
    own_input = _cells_with_own_input(states, couplings, cell_of)
    own_input |= {bearer for i, bearer in named.items() if i >= states}
    cells = nx.Graph()
    cells.add_nodes_from(sorted(set(cell_of.values())))
    for one, other, weight in graph.edges(data="weight"):
        a, b = cell_of[one], cell_of[other]
        if a == b or not {a, b} <= own_input:
            cells.add_edge(a, b, weight=cells.get_edge_data(a, b, {"weight": 0.0})["weight"] + weight)
    members = defaultdict(list)
    for state in range(states):
        members[cell_of[state]].append(state)
    groups, loose = [], []
    for community in nx.community.louvain_communities(cells, seed=0):
        group = sorted(state for cell in community for state in members[cell])
        if len(group) == 1 and not graph[group[0]] and cell_of[group[0]] not in own_input:
            loose += group
        else:
            groups += _split(graph, group)
    # States that are coupled to nothing share an agent rather than each have one.
    return sorted(groups + _split(graph, sorted(loose)))


def _cells(graph: nx.Graph, measured: list[int], samples: Floats) -> dict[int, int]:
    """Each state's nearest measured state: along the couplings, or else by correlation alone."""
    cell_of = {state: state for state in graph}
    if measured:
        for one, other, edge in graph.edges(data=True):
            correlation = samples[:, one] @ samples[:, other] / len(samples)
            edge["length"] = max(1 - correlation**2, 0) + _HOP * (1 - edge["weight"] / 2)
        paths = nx.multi_source_dijkstra_path(graph, measured, weight="length")
        cell_of.update({state: path[0] for state, path in paths.items()})
        readings = samples[:, measured] / max(len(samples), 1)
        for island in nx.connected_components(graph.subgraph(set(graph) - set(paths))):
            likeness = np.abs(samples[:, sorted(island)].T @ readings)
            if likeness.max() > _ALIKE:
                cell_of.update(dict.fromkeys(island, measured[int(np.argmax(likeness.sum(axis=0)))]))
    return cell_of


def namesakes(names: Sequence[str], measured: Collection[int]) -> dict[int, int]:
    """The measured state that bears each other column's unit number, as T3 does for CA3 and Q3.

    Data cannot place a quantity that hardly interacts with the measured ones. Numbers count only where
    every name of a family (CA1, CA2, …) has just one such namesake.
    """
    numbers = [tuple(re.findall(r"\d+", name)) for name in names]
    bearers, families = defaultdict(list), defaultdict(list)
    for state, name in enumerate(names):
        if state in measured:
            bearers[numbers[state]].append(state)
        elif numbers[state]:
            families[re.sub(r"\d+", "", name)].append(state)
    return {
        state: bearers[numbers[state]][0]
        for family in families.values()
        if len(family) > 1 and all(len(bearers[numbers[state]]) == 1 for state in family)
        for state in family
    }


def in_numbered_units(states: int, measured: Collection[int], named: Mapping[int, int]) -> bool:
    """Whether the names alone divide the plant into units that each have a sensor and an input."""
    with_input = {bearer for column, bearer in named.items() if column >= states}
    return with_input == set(measured) and all(i in named or i in with_input for i in range(states))


def _cells_with_own_input(states: int, couplings: Couplings, cell_of: dict[int, int]) -> set[int]:
    strongest: dict[int, tuple[float, int]] = {}
    for (driver, driven), share in couplings.items():
        if driver >= states:
            strongest[driver] = max(strongest.get(driver, (0.0, 0)), (share, cell_of[driven]))
    return {cell for _, cell in strongest.values()}


def _split(graph: nx.Graph, group: list[int]) -> list[list[int]]:
    if len(group) <= MOST_STATES:
        return [group] if group else []
    parts = [sorted(part) for part in nx.community.louvain_communities(graph.subgraph(group), seed=0)]
    if not 1 < len(parts) < len(group):
        return [group[i : i + MOST_STATES] for i in range(0, len(group), MOST_STATES)]
    return [piece for part in parts for piece in _split(graph, part)]
