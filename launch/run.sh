#!/bin/sh
# Runs `koopmesh ARGS`, after installing it into .venv if that has not been done.
set -eu
script=$(readlink -f -- "$0" 2>/dev/null || echo "$0")
root=$(CDPATH='' cd -- "$(dirname -- "$script")/.." && pwd -P)
. "$root/launch/venv.sh"
# The optional libraries are installed when a command first needs one.
case " $* " in
    *://*@*) prepare ;; # koopmesh refuses a password in a URL, and `ps` shows it until then.
    *opc.tcp://* | *mqtt://* | *mqtts://* | *" --http"* | *" --opcua"* | *" --serve-opcua"*) prepare all ;;
    *) prepare ;;
esac
exec "$venv/bin/python" -P -m koopmesh.launch "$@"
