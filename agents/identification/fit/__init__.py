"""The regressions: a subsystem's rows of the Koopman model, and its readout."""
