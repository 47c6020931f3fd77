"""The plant spec: its dataclasses, and how a plant.toml is read and checked."""
