"""Accuracy on plants driven far from linearity, beside a filter that has their true equations."""

from .plants import PLANTS
from .trials import Trial, score, trial

__all__ = ["PLANTS", "Trial", "score", "trial"]
