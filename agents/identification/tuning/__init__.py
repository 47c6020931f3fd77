"""Choosing the settings that the spec leaves open, by held-out estimation error and by stability."""
