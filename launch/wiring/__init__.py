"""From a command's options to the model, the source and the outputs of a run."""
