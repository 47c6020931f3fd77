"""`python -m koopmesh.launch` is the `koopmesh` command of that interpreter."""

from .cli import main

main()
