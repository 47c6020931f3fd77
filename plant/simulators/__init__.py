"""Simulated plants: the paper's reactors and soil column, a chain, a separator and a decaying catalyst."""

from .catalog import SIMULATORS, make_simulator
from .export import write_datasets
from .simulator import Datasets, Simulator

__all__ = ["SIMULATORS", "Datasets", "Simulator", "make_simulator", "write_datasets"]
