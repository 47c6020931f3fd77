"""A nonlinear subsystem's remainder for the next sample, from the latest estimate.

It is published with the inputs. To every window problem it is then a known input, so the problem stays
the same QP with the same gains.
"""

import numpy as np

from ....protocol.arrays import Floats
from ....protocol.model.remainder import Remainder
from ....protocol.spec.plant_spec import PlantSpec
from ...remainder import CLIPPED, FADING, Polynomial
from ..mhe.layout import SolutionLayout
from ..mhe.payload import Slot


class Relifting:
    def __init__(self, spec: PlantSpec, remainder: Remainder, slot: Slot, layout: SolutionLayout) -> None:
        """A source's states are the agent's own estimate of them, or else what their owner last published."""
        self._polynomial, self._spread, self._carried = (
            Polynomial(spec, remainder),
            remainder.spread,
            layout.carried,
        )
        states, inputs, self._names = list[int](), list[int](), list[str]()
        for name in remainder.sources:
            source, sections = spec.subsystems[name], slot.sections[name]
            first = (
                layout.nearby[name].start
                if name in layout.nearby
                else layout.carried + sections["estimate"].start
            )
            states += range(first, first + len(source.states))
            inputs += range(sections["inputs"].start, sections["inputs"].start + len(source.inputs))
        for kind in ("states", "inputs"):
            self._names += [c for name in remainder.sources for c in getattr(spec.subsystems[name], kind)]
        self._inputs = np.array(inputs, dtype=np.int64)
        self.index = np.concatenate([states, layout.carried + self._inputs])
        """Of the arguments, in the carried part of a solution followed by a slot."""
        self.arguments, self.value = np.zeros(len(self.index)), np.zeros(len(remainder.spread))
        self.error: Floats | None = None
        """How wrong the value may be, where an argument is outside the history."""

    def evaluate(self, solution: Floats, slot: Floats, flags: list[str]) -> list[float]:
        """From the last sample's solution and slot."""
        self.arguments = np.concatenate((solution[: self._carried], slot)).take(self.index)
        self.value, beyond = self._polynomial(self.arguments)
        self.error = None
        if beyond > CLIPPED:
            self.error = np.copysign(np.abs(self.value) + self._spread, self.value) * 3 * (beyond - CLIPPED)
            far = np.flatnonzero(np.abs(self.arguments - 0.5) > 0.5 + FADING)
            flags += [flag for i in far if (flag := f"outside:{self._names[i]}") not in flags]
        values: list[float] = self.value.tolist()
        return values

    def response(self, errors: Floats) -> Floats:
        """(channels, states): what errors in the last slot's inputs, (channels, slot), do to the value."""
        moved = np.tile(self.arguments, (len(errors), 1))
        moved[:, len(self.index) - len(self._inputs) :] += errors[:, self._inputs]
        return self._polynomial.many(moved[:, None])[:, 0] - self.value
