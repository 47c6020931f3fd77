"""What the processes agree on: plant spec, model files, messages, codec, sockets, errors."""
