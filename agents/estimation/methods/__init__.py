"""The ways to share the plant's MHE problem among the agents."""
