"""Join the agents' results into rows, and hand those to the run's observers."""
