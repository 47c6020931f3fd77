"""Files with which Compose, Swarm or Kubernetes runs a job's roles, one service each."""
