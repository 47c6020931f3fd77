"""What the history said about a state that a laboratory measures, as plain values."""

from dataclasses import dataclass

from ..arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class LabSettings:
    """An entry for each lab state: those that the spec names, then those found among the sensors."""

    states: Ints
    sensors: Ints
    """The sensor whose readings are the results, or -1 for a state that the spec names."""
    held: Ints
    """1 where that sensor repeated its last result on every row."""
    interval: Floats
    """The usual samples from one result to the next."""
    errors: Floats
    """(labs, filters): the mean squared error of each of the bias filters, scaled."""
    count: Floats
    """The results that those errors are from."""
    variance: Floats
    """Of the corrected estimate, scaled. 0 where it was not measured."""

    def check(self, states: int, sensors: int) -> None:
        """Raises ValueError unless it fits a subsystem with that many states and sensors."""
        arrays = (
            self.states,
            self.sensors,
            self.held,
            self.interval,
            self.errors[:, 0],
            self.count,
            self.variance,
        )
        if not (
            all(array.shape == (len(self.states),) for array in arrays)
            and all(0 <= state < states for state in self.states)
            and all(-1 <= sensor < sensors for sensor in self.sensors)
            and (self.interval >= 1).all()
            and (self.count >= 1).all()
            and (self.errors > 0).all()
            and (self.variance >= 0).all()
        ):
            raise ValueError("the lab settings do not fit the subsystem")
