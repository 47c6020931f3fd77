"""A subsystem's readout as a plain value."""

from dataclasses import dataclass

from ..arrays import Floats


@dataclass(frozen=True, eq=False)
class Readout:
    """The reported state as a mix of the model's own and a regression on recent readings.

    x(k) = share · z(k)[:n] + weights · features(k) + offset; the estimator defines the features.
    """

    columns: tuple[str, ...]
    """The sensors and inputs that it reads."""
    pivot: Floats
    share: Floats
    weights: Floats
    offset: Floats
    start_doubt: Floats
    """How far each feature may be off when a run starts without a past."""

    def shapes(self, states: int) -> list[tuple[Floats, tuple[int, ...]]]:
        """Each array, with the shape that it must have."""
        features = len(self.start_doubt)
        return [
            (self.share, (states,)),
            (self.offset, (states,)),
            (self.weights, (states, features)),
            (self.pivot, (len(self.columns),)),
            (self.start_doubt, (features,)),
        ]
