"""Each file format, opened as a sheet."""
