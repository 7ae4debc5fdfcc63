#!/bin/sh
# Installs or upgrades this bundle's nodes in ~/driftmesh, as the user who runs it. It needs no root.
#
#   sh install.sh           install and start
#   sh install.sh prepare   only check the host and fetch the libraries
#   sh install.sh stop      stop the nodes, also after the next boot
#
# An upgrade keeps each node's checkpoint and spool. If the new version cannot start, the old one goes on.
set -eu
umask 077
bundle=$(cd "$(dirname "$0")" && pwd)
root=$HOME/driftmesh
export XDG_RUNTIME_DIR="${XDG_RUNTIME_DIR:-/run/user/$(id -u)}"

fail() {
    echo "$1" >&2
    exit 1
}

has_systemd() {
    systemctl --user show-environment >/dev/null 2>&1
}

nodes_of() {
    ls "$root/$1/nodes" 2>/dev/null || true
}

choose_python() {
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11) or sys.maxsize < 2**32)' ||
        fail "it needs Python 3.11 or later on a 64-bit system, such as Raspberry Pi OS Lite (64-bit)"
    for python in "$root/venv/bin/python" "$(command -v python3)"; do
        if "$python" "$bundle/has_libraries.py" "$bundle/requirements.txt" 2>/dev/null; then return; fi
    done
    # The system's packages stay visible, because the GPIO driver comes with the system.
    python3 -m venv --system-site-packages "$root/venv" >&2 ||
        fail "cannot make a Python environment. Run: sudo apt install python3-venv"
    python=$root/venv/bin/python
    "$python" -m pip install --quiet --prefer-binary -r "$bundle/requirements.txt" >&2 ||
        fail "pip could not install $(xargs <"$bundle/requirements.txt"). Check its connection and its date."
}

stop_unsupervised() {
    group=$(cat "$root/run/$1.pid" 2>/dev/null) || return 0
    # After a reboot the number may belong to another process.
    if tr '\0' ' ' 2>/dev/null <"/proc/$group/cmdline" | grep -qF "$root/current/keep-running.sh"; then
        kill -TERM "-$group"
        for _ in $(seq 150); do
            kill -0 "-$group" 2>/dev/null || break
            sleep 0.1
        done
        kill -KILL "-$group" 2>/dev/null || true
    fi
    rm -f "$root/run/$1.pid"
}

stop_nodes() {
    for node in $(nodes_of current); do
        stop_unsupervised "$node"
        if has_systemd; then systemctl --user disable --quiet --now "driftmesh-node@$node" || true; fi
    done
}

start_nodes() {
    if has_systemd; then
        mkdir -p "$HOME/.config/systemd/user"
        cp "$root/current/driftmesh-node@.service" "$HOME/.config/systemd/user/"
        systemctl --user daemon-reload
        for node in $(nodes_of current); do
            # A unit that does not start is found afterwards, when the earlier version can be put back.
            systemctl --user enable --quiet --now "driftmesh-node@$node" || true
        done
        manner="under systemd"
    else
        for node in $(nodes_of current); do
            rm -f "$root/run/$node.failed"
            setsid sh "$root/current/keep-running.sh" "$root" "$node" </dev/null >/dev/null 2>&1 &
        done
        manner="without systemd, so not after a reboot"
    fi
}

# Without lingering, systemd stops a user's services at logout and does not start them at boot.
require_lingering() {
    has_systemd || return 0
    user=$(id -un)
    loginctl enable-linger "$user" 2>/dev/null || sudo -n loginctl enable-linger "$user" 2>/dev/null || true
    [ "$(loginctl show-user "$user" --property Linger --value 2>/dev/null)" = yes ] ||
        fail "the nodes would stop at logout and not start at boot. Run there: sudo loginctl enable-linger $user"
}

is_running() {
    if has_systemd; then
        systemctl --user is-active --quiet "driftmesh-node@$1"
    else
        kill -0 "$(cat "$root/run/$1.pid" 2>/dev/null)" 2>/dev/null
    fi
}

# Prints why a node is not running, or has failed since it was started, if that is so.
first_failure() {
    for node in $(nodes_of current); do
        unit=driftmesh-node@$node
        if [ -f "$root/run/$node.failed" ]; then
            echo "node $node: $(tail -n 1 "$root/run/$node.failed")"
            return
        elif has_systemd && [ "$(systemctl --user show --property NRestarts --value "$unit")" != 0 ]; then
            echo "node $node keeps failing. See: journalctl --user-unit $unit"
            return
        elif ! is_running "$node"; then
            log=$root/run/$node.log
            if has_systemd; then log="journalctl --user-unit $unit"; fi
            echo "node $node is not running; perhaps the last step has passed. See: $log"
            return
        fi
    done
}

install_nodes() {
    rm -rf "$root/next"
    cp -R "$bundle" "$root/next"
    chmod -R go= "$root/next"
    chmod u+x "$root/next/driftmesh-node"
    echo "$python" >"$root/next/python-path"
    for node in $(nodes_of next); do
        sh "$root/next/driftmesh-node" --check "$root/next/nodes/$node/node.json" >/dev/null
    done
    stop_nodes
    rm -rf "$root/previous" "$root"/run/*.failed
    verb=installed
    if [ -d "$root/current" ]; then mv "$root/current" "$root/previous" && verb=upgraded; fi
    mv "$root/next" "$root/current"
    sync -f "$root"
    start_nodes
    sleep 3
    failure=$(first_failure)
    if [ -n "$failure" ]; then
        stop_nodes
        if [ -d "$root/previous" ]; then
            rm -rf "$root/current"
            mv "$root/previous" "$root/current"
            start_nodes
            failure="$failure (the earlier version is back)"
        fi
        fail "$failure"
    fi
    echo "$verb; running $manner"
}

mkdir -p "$root/run"
case ${1:-install} in
prepare)
    require_lingering
    choose_python
    echo prepared
    ;;
install)
    require_lingering
    choose_python
    install_nodes
    ;;
stop)
    stop_nodes
    echo stopped
    ;;
*) fail "usage: sh install.sh [prepare|stop]" ;;
esac
