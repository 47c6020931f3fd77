"""Draft a plant spec from recorded data."""
