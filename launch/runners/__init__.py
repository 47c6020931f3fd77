"""The ways to run a job: in this process, as local processes, or as one role of a deployment."""
