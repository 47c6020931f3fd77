"""Time columns as stamps, and readings in time order."""
