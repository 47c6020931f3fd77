"""The wiring: command line, Python API, process launcher and deployment files."""
