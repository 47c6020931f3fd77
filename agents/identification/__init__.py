"""Learning one subsystem's model, in step with the other agents. docs/method.md gives the mathematics."""

from .cleaning import check_history
from .program import identify_subsystem

__all__ = ["check_history", "identify_subsystem"]
