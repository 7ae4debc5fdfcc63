#!/bin/bash
# Process 1 of a test host: gives it a private home, /tmp and name, then runs sshd and reaps orphans.
# Arguments: the testbed's folder, the host's name, then the folders under /tmp or the home to keep.
set -eu
testbed=$1 name=$2
shift 2
hostname "$name"
mount --make-rprivate /
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /dev/shm
mkdir -p /run/sshd /run/testbed
mount --bind "$testbed" /run/testbed
mount --bind /run/testbed/hosts /etc/hosts
kept=("$@")
for number in "${!kept[@]}"; do
    mkdir -p "/run/kept/$number"
    mount --rbind "${kept[number]}" "/run/kept/$number"
done
mount --bind "/run/testbed/$name/tmp" /tmp
mount --bind "/run/testbed/$name/home" /root
for number in "${!kept[@]}"; do
    mkdir -p "${kept[number]}"
    mount --rbind "/run/kept/$number" "${kept[number]}"
done
cd /
/usr/sbin/sshd -D -e -f /run/testbed/sshd_config &
wait
