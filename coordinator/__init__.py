"""The whole-plant view: start barrier, health, merged estimates, scores and the report."""
