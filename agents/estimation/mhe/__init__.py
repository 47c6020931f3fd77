"""The moving horizon problem: its system, cost and constraints, and how it is solved."""
