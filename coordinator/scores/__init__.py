"""How good a model or a run is: errors, coverage and latency."""
