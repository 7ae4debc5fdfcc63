#!/bin/sh
# Run by `ray up` on every host: installs the mounted wheel into ~/.driftmesh, and puts that on the PATH.
# A host that has driftmesh from elsewhere keeps it.
#
# Ray lets only its own version join. `driftmesh up` passes the operator's in DRIFTMESH_RAY. Under plain
# `ray up` the head notes its own in a file, which Ray copies to each worker before this runs there.
set -eu
venv=$HOME/.driftmesh
wheels=$HOME/driftmesh-wheels
noted=$HOME/.driftmesh-ray
wanted=${DRIFTMESH_RAY:-$(cat "$noted" 2>/dev/null || true)}

if [ -d "$venv" ] || ! command -v driftmesh >/dev/null; then
    [ -x "$venv/bin/pip" ] || python3 -m venv "$venv"
    wheel=$(ls -t "$wheels"/driftmesh-*.whl | head -n 1)
    "$venv/bin/pip" install --quiet --no-cache-dir --find-links "$wheels" "$wheel" "ray${wanted:+==$wanted}"
    "$venv/bin/pip" install --quiet --no-deps --force-reinstall "$wheel"
    line='export PATH="$HOME/.driftmesh/bin:$PATH"'
    grep -qxF "$line" "$HOME/.bashrc" 2>/dev/null || echo "$line" >>"$HOME/.bashrc"
    PATH=$venv/bin:$PATH
fi

found=$(ray --version)
found=${found##* }
if [ "$found" != "${wanted:-$found}" ]; then
    echo "$(hostname) has Ray $found, but the cluster has $wanted. Run there: pip install ray==$wanted" >&2
    echo "To change the whole cluster's, use \`driftmesh up\`, or delete $noted on the head." >&2
    exit 1
fi
echo "$found" >"$noted"
