"""Simulated plants: the paper's four reactors and soil column, a chain of any length, and a separator."""

from .catalog import SIMULATORS, make_simulator
from .export import write_datasets
from .simulator import Datasets, Simulator

__all__ = ["SIMULATORS", "Datasets", "Simulator", "make_simulator", "write_datasets"]
