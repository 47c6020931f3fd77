"""A sheet of cells, and how a cell is read as a number."""
