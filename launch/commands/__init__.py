"""One module a subcommand of `koopmesh`."""
