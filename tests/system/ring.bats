#!/usr/bin/env bats
# A cluster that holds more than any one node: placement, reading from afar, hints and rebalancing.
# The tests share six nodes and run in order; the last two change who is a member.
# check: plain

load lib

LOGS=30

setup_file() {
    local node i
    sandbox_open
    # A killed node refuses calls, so no test needs a timer to notice it.
    for node in a b c d e f g; do
        node_configure "$node" suspect-after=60s dead-after=120s ack-timeout=20s
    done
    cluster_start a b c d e f
    for ((i = 1; i <= LOGS; i++)); do
        mkdir "$(mount_of "$(writer_of "$i")")/log$i"
        lines_of "$i" | tee -a "$SANDBOX/all-lines" >>"$(mount_of "$(writer_of "$i")")/log$i/lines"
    done
}

writer_of() {
    local nodes=(a b c d e f)
    echo "${nodes[$1 % 6]}"
}

lines_of() { seq -f "log $1 line %g" 50; }

# The logs of which a node has records of its own, whether it should or not.
kept_by() {
    on "$1" status --json | jq -r '.logs[] | select(.kept > 0) | .name'
}

# copies_of LOG NODE...: those of the nodes that keep any of it.
copies_of() {
    local node
    for node in "${@:2}"; do on "$node" status --json || echo null; done | jq -rs --arg log "$1" '
        to_entries[] | select(any(.value.logs[]; .name == $log and .kept > 0))
        | $ARGS.positional[.key]' --args "${@:2}"
}

# Each log is whole on three of these nodes, and nowhere else.
all_on_exactly_three() {
    local node
    for node; do on "$node" status --json; done | jq -es --argjson logs "$LOGS" '
        [.[].logs[] | select(.name | startswith("log")) | select(.kept > 0)]
        | all(.holder and .kept == .records) and
          (group_by(.name) | length == $logs and all(length == 3))'
}

reads_all() {
    local files
    mapfile -t files < <(seq -f log%g/lines "$LOGS")
    timeout 60 env -C "$(mount_of "$1")" cat "${files[@]}" | cmp - "$SANDBOX/all-lines"
}

# outsiders LOG: the nodes that should not hold it.
outsiders() { printf '%s\n' a b c d e f | grep -vxFf <(on a where "$1"); }

@test "each log is on exactly three nodes, its writer among them, and where names them" {
    eventually all_on_exactly_three a b c d e f
    for i in 1 2 3; do
        prints "$(copies_of "log$i" a b c d e f)" sort <(on f where "log$i")
        on a where "log$i" | grep -qx "$(writer_of "$i")"
    done
}

@test "every node lists and reads every log, and keeps no copy by doing so" {
    for node in a b c d e f; do
        eventually prints "$LOGS" sh -c "ls '$(mount_of "$node")' | grep -c '^log'"
        reads_all "$node"
    done
    outsider=$(outsiders log1 | head -n 1)
    prints "log 1 line 50" timeout 20 cat "$(mount_of "$outsider")/log1/latest"
    prints "log 1 line 7" timeout 20 cat "$(mount_of "$outsider")/log1/records/7"
    all_on_exactly_three a b c d e f
}

@test "a node that holds no copy follows a log" {
    on a create followed
    outsider=$(outsiders followed | head -n 1)
    eventually test -d "$(mount_of "$outsider")/followed"
    spawn follower cat "$(mount_of "$outsider")/followed/tail/follow@1"
    for i in 1 2 3; do
        echo "line $i" >>"$(mount_of a)/followed/lines"
        eventually prints "$(seq -f 'line %g' "$i")" cat "$SANDBOX/follower.out"
    done
    spawned_stop follower
}

@test "with two holders killed nothing is lost, and with all three a read fails clearly" {
    on a create tough acks=all
    seq 1000 >>"$(mount_of a)/tough/lines"
    mapfile -t holders < <(on a where tough)
    mapfile -t others < <(outsiders tough)
    eventually test -d "$(mount_of "${others[0]}")/tough"
    eventually test -d "$(mount_of "${others[1]}")/tough"

    node_kill "${holders[0]}"
    node_kill "${holders[1]}"
    timeout 20 cat "$(mount_of "${others[0]}")/tough/lines" | cmp - <(seq 1000)
    reads_all "${others[0]}"

    node_kill "${holders[2]}"
    run timeout 20 cat "$(mount_of "${others[1]}")/tough/lines"
    [[ $status == 1 ]]
    says "No route to host"
    for node in "${holders[@]}"; do node_up "$node"; done
    eventually all_active a b c d e f
}

@test "a stand-in takes a dead holder's writes, counts toward acks, and hands them back" {
    on a create hinted acks=3
    echo before >>"$(mount_of a)/hinted/lines"
    victim=$(on a where hinted | grep -vx a | head -n 1)
    mapfile -t others < <(outsiders hinted)
    node_kill "$victim"

    eventually sh -c "echo during | dd of='$(mount_of a)/hinted/lines' oflag=append conv=notrunc,fsync"
    [[ $(copies_of hinted "${others[@]}" | wc -l) == 1 ]]

    node_up "$victim"
    eventually prints "" copies_of hinted "${others[@]}"
    prints "$victim" copies_of hinted "$victim"
    eventually cmp "$(mount_of a)/hinted/lines" "$(mount_of "$victim")/hinted/lines"
    eventually all_active a b c d e f
}

@test "changing replicas moves the log to more nodes, or to fewer" {
    on a create elastic
    seq 100 >>"$(mount_of a)/elastic/lines"
    on a set elastic replicas=all
    eventually prints "$(printf '%s\n' a b c d e f)" copies_of elastic a b c d e f
    on a set elastic replicas=1
    eventually prints a copies_of elastic a b c d e f
    timeout 20 cat "$(mount_of f)/elastic/lines" | cmp - <(seq 100)
}

@test "a join and a leave under load lose nothing, and leave three copies of each log" {
    on b create busy acks=2
    spawn load python3 -c 'import os, sys, time
count = 0
while not os.path.exists(sys.argv[2]):
    count += 1
    with open(sys.argv[1], "ab") as file:
        file.write(b"%d\n" % count)
    time.sleep(0.04)
print(count)' "$(mount_of b)/busy/lines" "$SANDBOX/enough"

    node_up g
    node_join g c
    eventually all_active a b c d e f g
    eventually all_on_exactly_three a b c d e f g
    [[ -n $(kept_by g) ]]
    reads_all g

    on f leave
    eventually all_on_exactly_three a b c d e g
    reads_all a

    touch "$SANDBOX/enough"
    eventually process_ended "$(spawned_pid load)"
    seq "$(<"$SANDBOX/load.out")" >"$SANDBOX/busy.expected"
    for node in a b g; do eventually cmp "$SANDBOX/busy.expected" "$(mount_of "$node")/busy/lines"; done
}

@test "the share of a node that is removed is copied elsewhere" {
    node_kill e
    on a remove e
    eventually all_on_exactly_three a b c d g
    reads_all d
}
