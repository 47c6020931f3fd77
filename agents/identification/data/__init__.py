"""From a recorded history to the scaled rows that a model is fitted on, and their folds."""
