"""A plant's model: its value, its files, and the agents that run it."""
