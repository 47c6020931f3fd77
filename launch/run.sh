#!/bin/sh
# Runs `koopmesh ARGS`, after installing it into .venv if that has not been done.
set -eu
script=$(readlink -f -- "$0" 2>/dev/null || echo "$0")
root=$(CDPATH='' cd -- "$(dirname -- "$script")/.." && pwd -P)
. "$root/launch/venv.sh"
prepare
exec "$venv/bin/python" -P -m koopmesh.launch "$@"
