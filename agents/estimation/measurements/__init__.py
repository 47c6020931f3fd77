"""From a subsystem's raw readings to the measurements and inputs that its estimator uses."""
