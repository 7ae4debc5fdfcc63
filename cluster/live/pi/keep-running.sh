#!/bin/sh
# Stands in for systemd on a host without it: starts a node again until it ends in order.
# Arguments: the installation's folder, the node's number.
root=$1 record=$1/run/$2
echo $$ >"$record.pid"
cd "$root" || exit
until sh "$root/current/driftmesh-node" "$root/current/nodes/$2/node.json" >"$record.log" 2>&1; do
    mv "$record.log" "$record.failed"
    sleep 1
done
