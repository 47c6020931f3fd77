"""Moving horizon estimators for one agent. docs/method.md gives the mathematics."""

from .methods import check_stability, configure, error_radius, make_estimator
from .seam import Estimate, Estimator

__all__ = ["Estimate", "Estimator", "check_stability", "configure", "error_radius", "make_estimator"]
