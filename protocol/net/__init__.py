"""ZeroMQ: addresses, keys, sockets, and what every member of a run does with them."""
