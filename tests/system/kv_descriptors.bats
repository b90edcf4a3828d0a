#!/usr/bin/env bats
# Keys that are open while something else happens to them. The last test kills a node.

load lib

setup_file() {
    sandbox_open
    cluster_start a b
    mkdir "$(mount_of a)/carts.kv"
    eventually test -d "$(mount_of b)/carts.kv"
}

setup() {
    test_begin
    store=$(mount_of a)/carts.kv
}

@test "a copy is whole although the key shrinks meanwhile" {
    seq 5000 >"$store/source"
    for shorter in "short" ""; do
        cp "$store/source" "$store/shrinking"
        exec 7<"$store/shrinking"
        printf %s "$shorter" >"$store/shrinking"
        # Between two files of one mount, cat tries copy_file_range first, as cp does.
        cat <&7 >"$store/copy"
        exec 7<&-
        cmp "$store/source" "$store/copy"
    done
}

warnings() { on a status --json | jq -r '.warnings[]'; }
warns_of() { warnings | grep -q "$1"; }

@test "a put that fails after its close shows in status" {
    : >"$store/stored"
    prints 0 stat -c %s "$store/stored"
    run ! warns_of "after their close"
    exec 7>"$store/emptied"
    node_kill b
    exec 7>&-
    eventually warns_of "after their close: 1;.*emptied"
}
