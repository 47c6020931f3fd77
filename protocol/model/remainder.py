"""The nonlinear part of a subsystem's model, as a plain value. `agents.remainder` evaluates it."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Remainder:
    """r_i(k) = W ψ(v(k-1)): what the next state has beyond the linear part of the model.

    The arguments v are the states of the `sources`, then their inputs. The variables are those arguments
    and what the spec's lifts make of them, less `middle`, and then a 1. Each term of ψ is a product of
    variables. Over the history, r and its derivatives by the linear part's arguments average zero.
    """

    sources: tuple[str, ...]
    centers: Mapping[str, Floats]
    """A key, "states/NAME" or "inputs/NAME", for each source's lifts, with their `Lift.centers`."""
    middle: Floats
    terms: Ints
    """(degree, terms): the factors of each term. A term of lower degree is padded with the 1."""
    weights: Floats
    """W: (states, terms)."""
    spread: Floats
    """The root mean square of r over the history."""
    precision: Floats
    """(terms, terms). ψᵀ · precision · ψ is the leverage of a point: how unlike the history it is."""
    usual_leverage: float

    def shapes(self, states: int) -> list[tuple[Floats, tuple[int, ...]]]:
        """Each array, with the shape that it must have. Raises ValueError for an unknown factor."""
        if self.terms.ndim != 2 or not 0 <= self.terms.min() <= self.terms.max() <= len(self.middle):
            raise ValueError("a term has a factor that does not exist")
        return [
            (self.middle, (len(self.middle),)),
            (self.weights, (states, self.terms.shape[1])),
            (self.precision, (self.terms.shape[1],) * 2),
            (self.spread, (states,)),
        ]
