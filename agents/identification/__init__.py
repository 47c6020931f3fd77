"""Learning one subsystem's model, in step with the other agents. docs/method.md gives the mathematics."""

from .data.history import prepare_history
from .pipeline import identify_subsystem

__all__ = ["identify_subsystem", "prepare_history"]
