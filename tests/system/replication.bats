#!/usr/bin/env bats
# The main job on three nodes: what one writes, the others show, also after they missed it.
# check: concurrent
# check: plain

load lib

setup_file() {
    local node
    sandbox_open
    for node in a b c; do node_configure "$node" suspect-after=60s dead-after=120s ack-timeout=30s; done
    cluster_start a b c
}

setup() {
    test_begin
    A=$(mount_of a)/log$BATS_TEST_NUMBER
    B=$(mount_of b)/log$BATS_TEST_NUMBER
    C=$(mount_of c)/log$BATS_TEST_NUMBER
    eventually all_active a b c
    mkdir "$A"
}

@test "a text log, a program and a 200 MB file are the same on every node" {
    local text=$SANDBOX/text copy
    zcat -f /var/log/dpkg.log* >"$text"
    [[ -s $text ]]
    head -c "$(sanitized && echo 6000000 || echo 200000000)" /dev/zero |
        openssl enc -aes-128-ctr -K 00112233445566778899aabbccddeeff -iv "$(printf %032d 0)" \
            >"$SANDBOX/large"
    cp /bin/bash "$SANDBOX/large" "$A"
    cat "$text" >>"$A/dpkg.log"
    on a sync --timeout 55s
    for copy in "$B" "$C"; do
        cmp "$text" "$copy/dpkg.log"
        cmp /bin/bash "$copy/bash"
        cmp "$SANDBOX/large" "$copy/large"
        tail -n 10 "$text" | cmp - "$copy/tail/10"
    done
    rm "$SANDBOX/large"
    on a destroy --yes "${A##*/}"
    on a sync
}

@test "tail -f and tail/follow on another node print new lines" {
    echo old >>"$A/f"
    eventually prints old cat "$B/f"
    spawn tail tail -s 0.1 -f "$B/f"
    # shellcheck disable=SC2016 # for the inner shell
    spawn follow sh -c 'exec <"$0" && echo opened && exec cat' "$B/tail/follow"
    eventually prints opened cat "$SANDBOX/follow.out"
    echo one >>"$A/f"
    echo two >>"$A/f"
    eventually prints $'old\none\ntwo' cat "$SANDBOX/tail.out"
    eventually prints $'opened\none\ntwo' cat "$SANDBOX/follow.out"
    spawned_stop tail
    spawned_stop follow
}

# holds NODE RECORDS: by its own status, which asks no other node.
holds() {
    # shellcheck disable=SC2016 # a variable of jq
    prints "$2" jq --arg name "${A##*/}" '.logs[] | select(.name == $name and .holes == 0).records' \
        <(on "$1" status --json)
}

@test "a node that was stopped during writes catches up from a replica while the writer is down" {
    seq 1 1000 >>"$A/f"
    eventually holds c 1000
    node_stop c
    seq 1001 3000 >>"$A/f"
    eventually holds b 3000
    node_stop a
    node_up c
    eventually holds c 3000
    node_stop b
    cmp <(seq 3000) "$C/f"
    node_up a
    node_up b
}

@test "a node whose data was deleted refills from a replica while the writer is down" {
    seq 3000 >>"$A/f"
    on a sync
    node_stop a
    node_stop c
    node_wipe c
    node_up c
    eventually holds c 3000
    node_stop b
    cmp <(seq 3000) "$C/f"
    on c verify
    node_up a
    node_up b
}

@test "a wiped writer refills in any start order, erases nothing, and goes on without a fork" {
    local order node count=0
    for order in "a b c" "c b a"; do
        seq $((count + 1)) $((count + 100)) >>"$A/f"
        count=$((count + 100))
        on a sync
        for node in a b c; do node_stop "$node"; done
        node_wipe a
        node_wipe c
        for node in $order; do node_up "$node"; done
        for node in a b c; do eventually holds "$node" "$count"; done
        eventually all_active a b c
    done
    echo $((count + 1)) >>"$A/f"
    on a sync
    for node in "$A" "$B" "$C"; do
        cmp <(seq $((count + 1))) "$node/f"
        prints main ls "$node/branches"
    done
}
