"""The live view of a run: a read-only page, the latest estimates as JSON, metrics and a health check."""
