#!/bin/sh
# Run by `ray up` on every host: installs the mounted wheel into ~/.driftmesh, and puts that on the PATH.
# A host that has driftmesh from elsewhere keeps it.
set -eu
venv=$HOME/.driftmesh
wheels=$HOME/driftmesh-wheels
if [ ! -d "$venv" ] && command -v driftmesh >/dev/null; then
    exit 0
fi
[ -x "$venv/bin/pip" ] || python3 -m venv "$venv"
wheel=$(ls -t "$wheels"/driftmesh-*.whl | head -n 1)
"$venv/bin/pip" install --quiet --find-links "$wheels" "$wheel"
"$venv/bin/pip" install --quiet --no-deps --force-reinstall "$wheel"
line='export PATH="$HOME/.driftmesh/bin:$PATH"'
grep -qxF "$line" "$HOME/.bashrc" 2>/dev/null || echo "$line" >>"$HOME/.bashrc"
