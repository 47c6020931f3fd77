"""Generated deployments, run in network namespaces and put through faults."""
