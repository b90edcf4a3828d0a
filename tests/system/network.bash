# shellcheck shell=bash
# Hosts in network namespaces on one bridge, itself in a namespace, with faults from nftables.
# Part of lib.bash. A node that is a host runs its daemon there; stores and mounts are as usual.

namespace_of() { echo "replfs-${SANDBOX##*.}-$1"; }

# The address of a node's host; loopback for a node that is no host.
host_of() {
    if [[ -e $SANDBOX/.state/$1.host ]]; then printf '%s\n' "$(<"$SANDBOX/.state/$1.host")"; else echo 127.0.0.1; fi
}

# in_host NODE COMMAND...: unlike `ip netns exec`, this keeps the mounts in view.
in_host() { nsenter "--net=/run/netns/$(namespace_of "$1")" "${@:2}"; }

add_namespace() {
    ip netns add "$(namespace_of "$1")" && namespace_of "$1" >>"$SANDBOX/.state/namespaces"
}

# network_open NODE...: makes a host for each, before the node's first start.
network_open() {
    local node number=0 hub
    hub=$(namespace_of hub)
    add_namespace hub && ip -n "$hub" link add name bridge up type bridge || return
    for node; do
        add_namespace "$node" || return
        echo "192.0.2.$((++number))" >"$SANDBOX/.state/$node.host"
        ip -n "$hub" link add name "port$number" up master bridge type veth \
            peer name eth0 netns "$(namespace_of "$node")" || return
        printf '%s\n' "address add 192.0.2.$number/24 dev eth0" "link set eth0 up" "link set lo up" |
            ip -n "$(namespace_of "$node")" -batch - || return
        in_host "$node" nft 'add table ip faults;
            add chain ip faults input { type filter hook input priority 0; }' || return
    done
}

# network_drop FROM TO [PERCENT]: loses packets one way; all of them unless a share is given.
network_drop() {
    in_host "$2" nft "add rule ip faults input ip saddr $(host_of "$1")" \
        "${3:+numgen random mod 100 < $3} drop"
}

# network_partition "A B" "C D": nothing passes between the two groups.
network_partition() {
    local one other
    for one in $1; do
        for other in $2; do
            network_drop "$one" "$other" && network_drop "$other" "$one" || return
        done
    done
}

network_heal() {
    local file
    for file in "$SANDBOX"/.state/*.host; do
        in_host "$(basename "$file" .host)" nft flush chain ip faults input || return
    done
}

network_close() {
    [[ ! -e $SANDBOX/.state/namespaces ]] || xargs -n 1 ip netns delete <"$SANDBOX/.state/namespaces"
}
