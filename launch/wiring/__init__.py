"""Open the model, the source and the outputs that a command's options name."""
