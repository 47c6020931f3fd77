"""The agents' results joined into rows, and what those who follow a run see of them."""
