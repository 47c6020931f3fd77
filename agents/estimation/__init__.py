"""Moving horizon estimators for one agent. docs/method.md gives the mathematics."""

from .interface import AgentEstimate, AgentEstimator
from .registry import check_stability, configure, error_radius, make_estimator

__all__ = [
    "AgentEstimate",
    "AgentEstimator",
    "check_stability",
    "configure",
    "error_radius",
    "make_estimator",
]
