#!/usr/bin/env bats
# The nine failover cases of the GeoRep paper's tables 3 and 5: four nodes, three failures, and
# traffic blocked with nftables. The order of the peers is random, so each test makes a message for
# every order, and blocking some nodes plays several cases at once.
# check: plain

load lib
load queue

# By the sum of the blocked owners (first 1, second 2, third 4, fourth 8), those who adopt.
declare -gA ADOPTERS=([0]='' [1]=2 [3]='2 3' [5]='2 3' [7]='2 3 4' [9]='2 4' [11]='2 3 4'
    [13]='2 3 4' [15]='2 3 4')

setup_file() {
    sandbox_open
    network_open a b c d
    for node in a b c d; do node_configure "$node" suspect-after=4s dead-after=5s; done
    cluster_start a b c d
}

setup() {
    NAME=q$BATS_TEST_NUMBER.queue
    declare -gA MESSAGE_FOR=()
    local id order
    eventually all_active a b c d
    on a create "$NAME" failures=3
    for _ in {1..200}; do
        id=$(api a "/v1/queues/$NAME/messages" --fail -d sms)
        id=${id#*\"id\":\"} && id=${id%%\"*}
        order=$(on a where "$NAME" "$id")
        MESSAGE_FOR[${order//$'\n'/ }]=$id
        ((${#MESSAGE_FOR[@]} < 6)) || return 0
    done
    fail "200 messages had only these orders: ${!MESSAGE_FOR[*]}"
}

teardown() {
    network_heal
    test_end
}

# Prints the cases that are played with these nodes blocked, if each has the paper's adopters.
cases_played() {
    local order node place case adopters
    local -A ready=() played=()
    for node in b c d; do ready[$node]=$(ready_on "$node"); done
    for order in "${!MESSAGE_FOR[@]}"; do
        place=0 case=0 adopters=
        for node in $order; do
            [[ " $* " != *" $node "* ]] || ((case += 1 << place))
            ((++place == 1)) || [[ ${ready[$node]} != *"${MESSAGE_FOR[$order]}"* ]] || adopters+=" $place"
        done
        [[ ${adopters# } == "${ADOPTERS[$case]}" ]] ||
            fail "case $case, owners $order: adopted by owners '$adopters'" || return
        played[$case]=1
    done
    printf '%s\n' "${!played[@]}" | sort -n | xargs
}

shown_anywhere() { for node in a b c d; do ready_on "$node"; done | sort; }

# play CASES NODE...: cuts each of the nodes off from all others.
play() {
    local node other all
    all=$(shown_anywhere)
    for node in "${@:2}"; do network_partition "$node" "$(tr -d "$node" <<<'a b c d')"; done
    for node in "${@:2}"; do
        for other in a b c d; do
            [[ " ${*:2} " == *" $other "* ]] || eventually sees "$other" "$node" terminated
        done
    done
    eventually prints "$1" cases_played "${@:2}"
    network_heal
    eventually prints "$all" shown_anywhere
}

@test "cases 0 and 1: nobody adopts, and with the first owner blocked the second does" {
    prints 0 cases_played
    prints 0 total_of adopted a b c d
    play 1 a
}

@test "cases 3, 5 and 9: with two owners blocked, the first in reach and the blocked peer adopt" {
    play '3 5 9' a b
}

@test "cases 7, 11 and 13: with three owners blocked, every peer adopts" {
    play '7 11 13' a b c
}

@test "case 15: with all owners blocked, every peer adopts" {
    play 15 a b c d
}
