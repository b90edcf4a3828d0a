#!/usr/bin/env bats
# Two copies of one store, running at once.

load lib

warns_of_clone() { on "$1" status | grep -q 'is cloned'; }

lines_on_branches() { cat "$(mount_of "$1")"/door/branches/*/events | sort -u | xargs; }

@test "a cloned node loses nothing and causes a warning, until one copy is stopped" {
    cluster_start a b
    mkdir "$(mount_of a)/door"
    echo before >>"$(mount_of a)/door/events"
    node_stop a
    cp -a "$(store_of a)" "$(store_of twin)"
    node_configure twin "listen=127.0.0.1:$(free_port)"
    node_up a
    node_up twin

    for node in a twin b; do eventually warns_of_clone $node; done
    echo original >>"$(mount_of a)/door/events"
    echo twin >>"$(mount_of twin)/door/events"
    for node in a twin b; do eventually prints 'before original twin' lines_on_branches $node; done

    node_stop a
    node_stop twin
    node_up twin
    eventually not warns_of_clone b
    eventually prints true peer_field b a usable
    prints "$(node_setting twin listen)" peer_field b a address
    not warns_of_clone twin
}
