"""The plant spec: its value, and how a plant.toml is read and checked."""
