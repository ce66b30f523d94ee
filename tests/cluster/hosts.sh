#!/bin/sh
# Makes a launcher and two ssh hosts on a network of their own, with no route out of it.
# Run it as process 1 of new network, PID and mount namespaces: when it ends, so do the hosts.
# The argument is a folder that test_ray_hosts.py has filled.
set -eu
WORLD=/run/world

if [ "$1" = host ]; then
    hostname "$2"
    mount --bind "$WORLD/$2" "$WORLD/home"
    mount -t tmpfs tmpfs /dev/shm
    ip link set lo up
    ip link set eth0 up
    ip address add "$3/24" dev eth0
    ip route add 8.8.8.8 via 192.0.2.1
    /usr/sbin/sshd -D -e -f "$WORLD/sshd_config" &
    wait  # as process 1, the shell also reaps Ray's orphans
    exit
fi

mount -t tmpfs tmpfs /run
mkdir /run/sshd "$WORLD"
mount --bind "$1" "$WORLD"
for file in passwd shadow hosts resolv.conf; do
    if [ -e "/etc/$file" ]; then mount --bind "$WORLD/$file" "/etc/$file"; fi
done

ip link set lo up
ip link add switch type bridge
ip link set switch up
ip address add 192.0.2.1/24 dev switch
# Ray learns its own address by connecting a UDP socket to this one. In here it is the launcher's.
ip address add 8.8.8.8/32 dev switch

ip netns add head
ip link add head type veth peer name eth0 netns head

# The worker's link passes through a filter that holds every packet for a millisecond.
ip netns add worker
for end in worker far; do
    vde_switch --daemon --tap "$end" --sock "/run/$end.vde"
done
wirefilter --daemon --vde-plug /run/worker.vde:/run/far.vde --delay 1
ip link set far netns worker name eth0

for host in head:192.0.2.10 worker:192.0.2.11; do
    name=${host%:*}
    ip link set "$name" master switch up
    nsenter --net="/run/netns/$name" \
        unshare --pid --fork --mount-proc --uts sh "$0" host "$name" "${host#*:}" &
done

mount --bind "$WORLD/launcher" "$WORLD/home"
echo ready
cat >/dev/null  # until the test closes our input, or dies
