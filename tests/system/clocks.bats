#!/usr/bin/env bats
# Daemons whose time of day jumps, by libfaketime.

load lib

set_clock() { echo "$2" >"$SANDBOX/$1.clock.new" && mv "$SANDBOX/$1.clock"{.new,}; }

# Starts and mounts a node whose clock set_clock moves.
skewed_up() {
    local library
    library=$(echo /usr/lib/*/faketime/libfaketimeMT.so.1)
    [[ -f $library ]] || fail "install the package libfaketime"
    set_clock "$1" "$2"
    ASAN_OPTIONS=${ASAN_OPTIONS:-}:verify_asan_link_order=0 FAKETIME_NO_CACHE=1 \
        FAKETIME_DONT_FAKE_MONOTONIC=1 FAKETIME_TIMESTAMP_FILE=$SANDBOX/$1.clock \
        REPLFS_WRAPPER="env LD_PRELOAD=$library" node_up "$1"
}

# How many days ahead of the true time a record of door is dated.
days_ahead() {
    local time
    time=$(getfattr --absolute-names --only-values -n user.replfs.time "$(mount_of a)/door/records/$1")
    echo $((($(date -d "$time" +%s) - EPOCHSECONDS + 1000 * 86400 + 43200) / 86400 - 1000))
}

@test "a jump of a year either way blocks nothing and reorders nothing" {
    local offset node
    # Longer than any stall of a loaded machine, and far shorter than the jumps.
    for node in a b; do node_configure "$node" suspect-after=60s dead-after=120s ack-timeout=30s; done
    skewed_up a +0
    node_up b
    node_join b a
    eventually all_active a b
    on a create door acks=all
    for offset in +0 -365d +365d +0; do
        set_clock a "$offset"
        echo "at $offset" >>"$(mount_of a)/door/f"
        on a sync
    done
    prints 365 days_ahead 3
    prints $'at +0\nat -365d\nat +365d\nat +0' cat "$(mount_of b)/door/stream"
    prints "at +0" cat "$(mount_of b)/door/latest"
    prints main ls "$(mount_of b)/door/branches"
    all_active a b
    on b verify
}

@test "a node whose clock is a year off joins, and deletes nothing of the others'" {
    local offset
    node_up a
    on a create door retain-age=30d
    echo kept >>"$(mount_of a)/door/f"
    skewed_up b +365d
    node_join b a
    for offset in +365d -365d; do
        set_clock b "$offset"
        node_stop b
        skewed_up b "$offset"
        on b sync
        prints kept cat "$(mount_of b)/door/f"
    done
    prints kept cat "$(mount_of a)/door/f"
    eventually all_active a b
}
