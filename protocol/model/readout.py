"""A subsystem's readout as a plain value."""

from dataclasses import dataclass

from ..arrays import Floats, Ints

Shapes = list[tuple[Floats, tuple[int, ...]]]


@dataclass(frozen=True, eq=False)
class Network:
    """A nonlinear correction to a readout: one layer of rectified linear units, with several heads.

    With g the features that it reads, limited to [low, high], the correction within that range is

        Σ_heads clip(output · max(hidden · g + bias, 0) + offset, floor, ceiling) − replaced · features

    Beyond the range it fades out.
    """

    inputs: Ints
    """The features that it reads."""
    low: Floats
    high: Floats
    spread: Floats
    """Their standard deviations over the history, in which a distance from the range is measured."""
    hidden: Floats
    bias: Floats
    output: Floats
    """(heads, states, units)."""
    offset: Floats
    floor: Floats
    ceiling: Floats
    replaced: Floats
    """The part of the readout's weights that it takes the place of."""

    def shapes(self, states: int, features: int) -> Shapes:
        inputs, units, heads = len(self.inputs), len(self.bias), len(self.output)
        if (
            self.inputs.ndim != 1
            or not ((self.inputs >= 0) & (self.inputs < features) & (self.spread > 0)).all()
        ):
            raise ValueError("the readout's network reads a feature that does not exist, or has no scale")
        return [
            *((array, (inputs,)) for array in (self.low, self.high, self.spread)),
            *((array, (heads, states)) for array in (self.offset, self.floor, self.ceiling)),
            (self.hidden, (units, inputs)),
            (self.bias, (units,)),
            (self.output, (heads, states, units)),
            (self.replaced, (states, features)),
        ]


@dataclass(frozen=True, eq=False)
class Readout:
    """The reported state as a mix of the model's own and a regression on recent readings.

    x(k) = share · z(k)[:n] + weights · features(k) + offset + network(features(k))

    The estimator defines the features.
    """

    columns: tuple[str, ...]
    """The sensors and inputs that it reads."""
    pivot: Floats
    share: Floats
    weights: Floats
    offset: Floats
    start_doubt: Floats
    """How far each feature may be off when a run starts without a past."""
    time_constants: tuple[int, ...] = (2, 5, 12, 30)
    """Of the exponential averages among the features, in samples."""
    network: Network | None = None

    def shapes(self, states: int) -> Shapes:
        """Each array, with the shape that it must have. Raises ValueError where a value is impossible."""
        features = len(self.start_doubt)
        rows, rest = divmod(features, 2 * len(self.columns))
        if rest or rows <= len(self.time_constants) or min(self.time_constants) < 1:
            raise ValueError("the readout's features do not fit its columns and time constants")
        return [
            (self.share, (states,)),
            (self.offset, (states,)),
            (self.weights, (states, features)),
            (self.pivot, (len(self.columns),)),
            (self.start_doubt, (features,)),
            *(self.network.shapes(states, features) if self.network else ()),
        ]
