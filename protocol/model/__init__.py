"""A plant's model: its dataclasses, its files, and the plan of the agents that run it."""
