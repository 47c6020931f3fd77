"""A run's files: the estimates, the summary, and the checkpoint that it resumes from."""
