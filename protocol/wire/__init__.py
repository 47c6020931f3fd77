"""The messages, their bytes, and the rules for resending them. No I/O."""
