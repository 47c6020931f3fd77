"""From the window's solution to what is reported: the readout, the bands and the data's units."""
