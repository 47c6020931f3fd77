"""The agent as a process: it drives the mathematics from sockets, and keeps checkpoints."""
