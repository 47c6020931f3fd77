"""Where samples come from: simulators, history files, live sources, and the process that streams them."""
