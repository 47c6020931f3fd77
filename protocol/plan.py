"""Which agents a run has, what each is sent, and whom each listens to."""

from dataclasses import dataclass

from .model import Model


@dataclass(frozen=True)
class Assignment:
    """One agent's part in a run."""

    name: str
    subsystems: tuple[str, ...]
    """The subsystems that it estimates: one, except under the centralized method."""
    columns: tuple[str, ...]
    """The sensor and input columns that it is sent, in order. An input may occur twice."""
    states: tuple[str, ...]
    peers: tuple[str, ...]
    """The agents whose payloads it needs in every round. The relation need not be mutual."""
    rounds: int
    """Exchanges of payloads a sample."""


def plan_agents(model: Model) -> tuple[Assignment, ...]:
    """The agents that estimate with the method in the model's spec."""
    spec = model.spec
    hops = model.overlap if spec.estimator.overlap is None else spec.estimator.overlap
    plan = []
    for name, subsystem in spec.subsystems.items():
        region = spec.region(name, hops)
        peers = spec.ordered({*region, *spec.boundary(region)} - {name})
        plan.append(Assignment(name, (name,), subsystem.online, subsystem.states, peers, 1))
    return tuple(plan)
