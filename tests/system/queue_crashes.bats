#!/usr/bin/env bats
# Queues while daemons are killed, stopped, frozen, wiped and damaged.
# check: plain

load lib
load queue

NAME=sms.queue

start_with_queue() {
    for node; do node_configure "$node" suspect-after=4s dead-after=5s; done
    cluster_start "$@"
    Q=$(mount_of a)/$NAME
    mkdir "$Q"
    eventually known_on "$@"
}

bodies_on() { timeout 60 find "$(mount_of "$1")/$NAME/ready" -type f -exec cat {} + | sort -n; }

@test "100,000 messages all arrive through random kills, and only those in flight arrive twice" {
    local node rounds control
    rounds=$(long 4 40)
    start_with_queue a b c
    coproc TRAFFIC { python3 "$TOP/tests/system/tools/queue_traffic.py" "$NAME" "$SANDBOX"/{a,b,c}.store; }
    control=$TRAFFIC_PID
    order() { echo "$*" >&"${TRAFFIC[1]}" && read -r REPLY <&"${TRAFFIC[0]}" && [[ $REPLY == ok* ]]; }

    order send 10000 && order wait && order check
    [[ $REPLY == *' 0 duplicates'* ]]
    for ((round = 0; round < rounds; round++)); do
        node=$(shuf -n 1 -e a b c)
        order send $((90000 / rounds))
        order kill "$node"
        node_reap "$node"
        # Every other time it stays down until its messages have been adopted.
        ((round % 2 == 0)) || eventually sees "$(tr abc bca <<<"$node")" "$node" terminated
        node_start "$node"
        order wait
        eventually all_active a b c
        on "$node" sync
    done
    order check || fail "$REPLY"
    echo "# ${REPLY#ok }" >&3
    [[ $REPLY == 'ok 100000 accepted'* ]]
    echo end >&"${TRAFFIC[1]}"
    wait "$control"
}

@test "a message whose close succeeded survives kill -9 before its release, and a part does not" {
    start_with_queue a b
    exec {whole}>"$Q/in/whole" {part}>"$Q/in/part"
    echo 1 >&"$whole"
    echo 2 >&"$part"
    python3 -c 'import os, sys; os.write(int(sys.argv[1]), b"more"); os.kill(int(sys.argv[2]), 9)' \
        "$part" "$(node_pid a)"
    exec {whole}>&- {part}>&-
    node_reap a
    node_up a
    eventually prints 1 total_of ready a b
    prints 1 echo "$(bodies_on a)$(bodies_on b)"
    eventually prints 4 total_of bytes a b
}

@test "stop hands messages over at once, --back-in holds that off, and forward outlives both" {
    start_with_queue a b
    seq 3 >>"$Q/append"
    on a stop --back-in 1h
    node_reap a
    eventually sees b a away
    run ! bash -c "echo x >'$(mount_of b)/$NAME/in/m'"
    says "No route to host"
    prints 0 total_of adopted b
    node_up a
    eventually prints "$(seq 3)" bodies_on a

    spawn forward replfs -s "$(store_of b)" forward "$NAME" --parallel 1 --exec "cat >>$SANDBOX/got"
    on a stop
    node_reap a
    eventually prints "$(seq 3)" sort "$SANDBOX/got"
    eventually prints 0 total_of bytes b
    node_kill b
    node_up b
    node_up a
    prints '' ready_on a
    eventually bash -c "echo 4 >'$(mount_of b)/$NAME/in/m'"
    eventually prints "$(seq 4)" sort "$SANDBOX/got"
}

@test "a frozen node delays no producer for long, and thaws without showing what was adopted" {
    start_with_queue a b c
    seq 5 >>"$Q/append"
    node_signal a STOP
    for number in {11..20}; do timeout 30 cp <(echo "$number") "$(mount_of b)/$NAME/in/m"; done
    eventually prints 15 total_of ready b c
    find "$SANDBOX"/{b,c}.mnt/"$NAME"/ready -type f -delete
    prints 0 total_of ready b c
    node_signal a CONT
    prints '' ready_on a
    eventually prints 0 total_of bytes a b c
}

@test "a node whose data is damaged or deleted gets its messages back, and none that were removed" {
    start_with_queue a b
    seq -f message-%g 1000 2000 >>"$Q/append"
    grep -rlx 'message-100.' "$Q/ready" | xargs rm
    on a stop --back-in 1h
    node_reap a
    database=$(store_of a)/data/replfs.db
    grep -boa message-1500 "$database" | while IFS=: read -r offset _; do
        printf rot | dd of="$database" bs=1 seek="$offset" conv=notrunc status=none
    done
    node_up a
    run on a verify --repair
    eventually on a verify
    eventually prints "$(seq -f message-%g 1010 2000)" bodies_on a
    grep -qi 'damaged\|ruined' "$(log_of a)"

    on a stop --back-in 1h
    node_reap a
    node_wipe a
    node_up a
    eventually prints 991 total_of ready a
    prints 991 total_of standby b
}

@test "a full disk refuses messages, drops none, and takes more once they are consumed" {
    node_configure a
    mkdir "$(store_of a)/data"
    mount -t tmpfs -o size=48M,mode=700 tmpfs "$(store_of a)/data"
    start_with_queue a b
    head -c 2M /dev/urandom >"$SANDBOX/body"
    local accepted=0
    while cp "$SANDBOX/body" "$(mount_of b)/$NAME/in/m" 2>"$SANDBOX/refusal"; do ((++accepted < 40)); done
    grep "No space left" "$SANDBOX/refusal"
    on b stop
    node_reap b
    eventually prints "$accepted" total_of ready a
    on a forward "$NAME" --drain --exec "cmp - $SANDBOX/body"
    node_up b
    eventually cp "$SANDBOX/body" "$Q/in/m"
    eventually prints $((2 * 2097152)) total_of bytes a b
}

@test "a node that leaves hands its messages over" {
    start_with_queue a b c
    seq 50 >>"$Q/append"
    seq 51 100 >>"$(mount_of b)/$NAME/append"
    on a leave
    eventually prints 100 total_of ready b c
    eventually prints 100 total_of standby b c
}
