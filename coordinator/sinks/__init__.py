"""Where a run's estimates go besides its folder. Each protocol's module imports its optional library."""
