"""What every estimation method offers to the code that drives it."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ...protocol.arrays import Arrays, Floats
from ...protocol.wire.messages import NO_LABS


class AgentEstimate(NamedTuple):
    """One agent's result for one sample."""

    values: Floats
    """The agent's states, then their standard deviations, in the data's units. NaN if it diverged."""
    flags: tuple[str, ...]
    """Each reads kind:name, such as spike:TI1 or degraded:reactor2. Empty as a rule."""
    constrained: bool
    """A bound was active."""
    labs: Floats = NO_LABS
    """A `LabReport` for each lab result that came with this sample."""


class AgentEstimator(Protocol):
    """One agent's estimator. It does no I/O.

    For each sample the driver calls `begin` and publishes the payload. Then, `Assignment.rounds` times,
    it passes the peers' payloads of that round to `advance`, which returns the next payload to publish
    or, the last time, the estimate. Payloads are flat float64 arrays that nobody changes afterwards.
    """

    def begin(self, number: int, readings: Floats, restart: bool = False) -> Floats:
        """Take the values of `Assignment.columns`, NaN where missing.

        Numbers increase. Samples that are skipped are predicted across, without the peers.
        """

    def advance(self, payloads: Sequence[Floats | None]) -> Floats | AgentEstimate:
        """Take one payload for each of `Assignment.peers`; None for one that is late, which is predicted."""

    def payload_sizes(self, peer: str, round_: int) -> tuple[int, ...]:
        """The lengths that a peer's payload may have."""

    def snapshot(self) -> Arrays:
        """All that is needed to go on from here. Call it between samples."""

    def restore(self, snapshot: Arrays) -> None:
        """Go on from a snapshot. Raises ModelError if it does not fit this estimator."""
