"""Running a model on held-out blocks, for its bands, its screening limits and its errors."""
