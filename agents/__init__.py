"""One subsystem: lifting, identification, estimators, and the process that drives them."""
