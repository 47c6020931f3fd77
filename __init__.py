"""Koopman subsystem models and distributed moving horizon estimation."""
