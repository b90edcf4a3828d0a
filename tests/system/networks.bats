#!/usr/bin/env bats
# Five hosts under constant appends, with partitions, one-way loss and flapping links.
# check: plain

load lib

HOSTS=(a b c d e)

# Node a writes `quorum` (acks=majority) and node e writes `lone` (acks=1), each to every host.
setup_file() {
    local node
    sandbox_open
    network_open "${HOSTS[@]}"
    for node in "${HOSTS[@]}"; do
        node_configure "$node" suspect-after=2s dead-after=3s ack-timeout=3s
    done
    cluster_start "${HOSTS[@]}"
    on a create quorum replicas=all acks=majority
    on e create lone replicas=all
}

setup() {
    spawn quorum "$TOP/tests/system/tools/steady_writer.py" "$(mount_of a)/quorum/$BATS_TEST_NUMBER"
    spawn lone "$TOP/tests/system/tools/steady_writer.py" "$(mount_of e)/lone/$BATS_TEST_NUMBER"
    goes_on quorum
    goes_on lone
}

teardown() {
    network_heal
    test_end
}

count() { grep -c " $2\$" "$SANDBOX/$1.out" || true; }
exceeds() { (($(count "$1" "$2") > $3)); }

# goes_on LOG: more appends to it are acknowledged from now on.
goes_on() { eventually exceeds "$1" ok $(($(count "$1" ok) + 5)); }

copy_of() { echo "$(mount_of "$1")/$2/$BATS_TEST_NUMBER"; }

# holds_acknowledged NODE LOG: every line acknowledged so far is there, once and in order.
holds_acknowledged() {
    sed -n 's/ ok$//p' "$SANDBOX/$2.out" >"$SANDBOX/acknowledged"
    eventually holds "$(copy_of "$1" "$2")"
}

holds() {
    timeout 20 cat "$1" >"$SANDBOX/held" && sort -c -n -u "$SANDBOX/held" &&
        not grep -m 3 -vxFf "$SANDBOX/held" "$SANDBOX/acknowledged"
}

heal_and_agree() {
    local node
    network_heal
    goes_on quorum
    spawned_stop quorum
    spawned_stop lone
    eventually all_active "${HOSTS[@]}"
    holds_acknowledged a quorum
    holds_acknowledged e lone
    for node in "${HOSTS[@]}"; do
        eventually cmp "$(copy_of a quorum)" "$(copy_of "$node" quorum)"
        eventually cmp "$(copy_of e lone)" "$(copy_of "$node" lone)"
        prints "" cat "$(mount_of "$node")"/{quorum,lone}/holes
        prints main ls "$(mount_of "$node")/quorum/branches"
    done
}

@test "both sides of a partition write as far as acks allows, and agree afterwards" {
    network_partition "a b c" "d e"
    eventually sees a e terminated
    goes_on quorum
    goes_on lone
    holds_acknowledged c quorum
    holds_acknowledged d lone
    heal_and_agree
}

@test "a writer in the minority is refused, and acknowledges nothing until the partition heals" {
    local acknowledged
    network_partition "a b" "c d e"
    eventually exceeds quorum EHOSTUNREACH "$(count quorum EHOSTUNREACH)"
    acknowledged=$(count quorum ok)
    goes_on lone
    holds_acknowledged c lone
    prints "$acknowledged" count quorum ok
    heal_and_agree
}

@test "records go around links that lose everything or a share in one direction" {
    network_drop a b
    network_drop c e
    network_drop d a 20
    eventually sees b a terminated
    goes_on quorum
    holds_acknowledged b quorum
    holds_acknowledged c lone
    heal_and_agree
}

@test "links that flap lose nothing" {
    local round sides=("a/b c d e" "a b/c d e" "a c e/b d" "e/a b c d")
    for ((round = 0; round < $(long 8 100); round++)); do
        network_partition "${sides[round % 4]%/*}" "${sides[round % 4]#*/}"
        goes_on lone
        network_heal
        goes_on lone
    done
    heal_and_agree
}
