"""Learning one subsystem's model, in step with the other agents. docs/method.md gives the mathematics."""

from .history import prepare_history
from .program import identify_subsystem

__all__ = ["identify_subsystem", "prepare_history"]
