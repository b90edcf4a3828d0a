#!/usr/bin/env bats
# Joining, leaving and the states of peers, with real daemons.
# check: plain

load lib

members() { on "$1" peers --json | jq -r 'map(.name) | sort | join(" ")'; }
append() { echo "$3" | timeout 60 tee -a "$(mount_of "$1")/$2/events" >/dev/null; }
has_timed() { (($(peer_field "$1" "$2" rtt_us) > 0)); }
reads() { prints "$3" timeout 20 cat "$(mount_of "$1")/$2/events"; }

@test "a node joins through any member with a token as pasted, which works once" {
    local token
    cluster_start a b
    mkdir "$(mount_of a)/door"
    append a door early
    node_up c
    node_start d
    token=$(on b invite)
    printf '  %s\r\n %s \n' "${token:0:30}" "${token:30}" | on c join -
    eventually all_active a b c
    eventually has_timed a c
    eventually reads c door early
    run -1 on d join "$token"
    says "replfs invite"
    prints "a b c" members b
    prints d members d
}

@test "a node that leaves hands over what only it holds, and its daemon ends" {
    cluster_start a b
    on b create door replicas=1
    append b door only
    on b leave
    node_reap b
    not is_mounted "$(mount_of b)"
    eventually prints a members a
    reads a door only
}

@test "a removed node is refused by all, even by one that was down, and is told so" {
    cluster_start a b c
    on a create door
    append a door before
    on a sync
    node_stop b
    node_stop c
    on a remove c
    node_up b
    eventually prints "a b" members b
    append a door after
    eventually reads b door $'before\nafter'
    node_stop a
    node_up c
    eventually prints gone peer_field c c standing
    run timeout 20 cat "$(mount_of c)/door/events"
    [[ $output != *after* ]]
    prints "a b" members b
}

@test "a node changes its address, with a restart or without, and no other restarts" {
    local first second pid
    cluster_start a b
    mkdir "$(mount_of a)/door"
    first=127.0.0.1:$(free_port) second=127.0.0.1:$(free_port)
    node_stop b
    node_configure b "listen=$first"
    node_up b
    eventually prints "$first" peer_field a b address
    pid=$(node_pid b)
    on b start --listen "$second"
    eventually prints "$second" peer_field a b address
    eventually all_active a b
    on a set door acks=all
    append a door moved
    eventually reads b door moved
    prints "$pid" node_pid b
}

@test "a peer goes through prospect, active, suspect, terminated and away, and always heals" {
    node_configure a suspect-after=1s dead-after=3s
    cluster_start a b
    node_signal b STOP
    eventually grep -q "node b is suspect" "$(log_of a)"
    eventually sees a b terminated
    node_stop a
    node_start a --dead-after 1h --suspect-after 1h
    sees a b prospect
    node_signal b CONT
    eventually all_active a b
    on b stop --back-in 1h
    eventually sees a b away
    node_start b
    eventually all_active a b
    on b stop
    eventually sees a b terminated
    node_stop a
    node_start a
    node_start b
    eventually all_active a b
    on b stop --back-in 500ms
    eventually sees a b terminated
}

@test "a node that only dials out writes with a quorum and counts toward one" {
    node_configure b listen=none
    cluster_start a b
    [[ $(ss -Hltnp) != *"pid=$(node_pid b),"* ]]
    on b create camera acks=2
    append b camera frame
    on a create orders replicas=all acks=all
    append a orders turn
    node_kill a
    eventually reads b orders turn
    node_up a
    node_kill b
    eventually reads a camera frame
}

@test "a running node stops and starts listening, and is still reached" {
    cluster_start a b
    on a create door replicas=all acks=all
    on b start --listen none
    eventually prints "" peer_field a b address
    eventually all_active a b
    append a door relayed
    on b start --listen "127.0.0.1:$(free_port)"
    eventually prints "$(node_setting b listen)" peer_field a b address
    eventually all_active a b
    append a door direct
    eventually reads b door $'relayed\ndirect'
}

@test "IPv6, host names and a wildcard address work together" {
    local port
    port=$(free_port)
    network_open a
    # All three share one host, whose every interface is the test's own.
    node_configure a "listen=:$port"
    node_configure b "listen=[::1]:$((port + 1))"
    node_configure c "listen=localhost:$((port + 2))"
    REPLFS_WRAPPER="nsenter --net=/run/netns/$(namespace_of a)" cluster_start b c a
    prints "$(host_of a):$port" peer_field c a address
    prints "[::1]:$((port + 1))" peer_field c b address
    prints "localhost:$((port + 2))" peer_field b c address
    on a create door acks=all
    append a door everywhere
    eventually reads b door everywhere
    eventually reads c door everywhere
}

@test "a peer that accepts and never answers delays neither local writes nor healthy peers" {
    local node number
    for node in a b c; do node_configure "$node" ack-timeout=1h suspect-after=1h dead-after=1h; done
    cluster_start a b c
    on a create door acks=majority
    node_signal c STOP
    # With these timers, anything that waited for c would wait for an hour.
    for number in {1..40}; do append a door "$number"; done
    head -c 20000000 /dev/urandom >"$SANDBOX/large"
    timeout 60 cp "$SANDBOX/large" "$(mount_of a)/door/"
    eventually reads b door "$(seq 40)"
    node_signal c CONT
    eventually reads c door "$(seq 40)"
    eventually cmp "$SANDBOX/large" "$(mount_of c)/door/large"
}
