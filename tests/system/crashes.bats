#!/usr/bin/env bats
# kill -9 under load. REPLFS_LONG=1 runs 200 rounds; REPLFS_SEED picks the victims and moments.

load lib

acknowledged() { timeout 300 "$TOP/tests/system/tools/acknowledged.py" "$@"; }

# A writer that took a slow peer for an absent one would refuse the load, or fork after a restart.
start_patient_cluster() {
    node_configure a suspect-after=60s dead-after=120s ack-timeout=30s
    cluster_start "$@"
}

start_load() {
    mkdir -p "$SANDBOX/notes"
    spawn load "$TOP/tests/system/tools/acknowledged.py" write "$(mount_of a)/door/events" \
        "$SANDBOX/notes" "$1"
    eventually test -e "$SANDBOX/notes/$1-400.started"
    # The random moment itself.
    sleep "0.$(printf %03d $((RANDOM % 150)))"
}

@test "a lone writer keeps every acknowledged record through kill -9, and verifies" {
    RANDOM=${REPLFS_SEED:-1}
    node_up a
    mkdir "$(mount_of a)/door"
    for round in $(seq "$(long 3 40)"); do
        start_load "$round"
        node_kill a
        spawned_stop load
        node_up a
    done
    acknowledged check "$(mount_of a)/door/events" "$SANDBOX/notes"
    on a verify
    prints main ls "$(mount_of a)/door/branches"
    not compgen -G "$(store_of a)/data/*.ruined-*"
}

@test "kill -9 of writers and replicas under load loses no acknowledged record and invents none" {
    local choices=(a b "a c" "a b c" c) victims node
    RANDOM=${REPLFS_SEED:-1}
    start_patient_cluster a b c
    on a create door acks=2
    for round in $(seq "$(long 4 200)"); do
        read -ra victims <<<"${choices[round <= 4 ? round - 1 : RANDOM % 5]}"
        start_load "$round"
        for node in "${victims[@]}"; do node_signal "$node" KILL; done
        for node in "${victims[@]}"; do node_launch "$node"; done
        for node in "${victims[@]}"; do node_await "$node"; done
        spawned_stop load
        for node in "${victims[@]}"; do node_mount "$node"; done
        eventually all_active a b c
    done
    on a sync
    for node in a b c; do
        acknowledged check "$(mount_of "$node")/door/events" "$SANDBOX/notes"
        on "$node" verify
        not compgen -G "$(store_of "$node")/data/*.ruined-*"
    done
    cmp "$(mount_of a)/door/stream" "$(mount_of c)/door/stream"
}

@test "what two nodes acknowledged outlives the writer and its disk" {
    RANDOM=${REPLFS_SEED:-1}
    start_patient_cluster a b
    on a create door acks=2
    start_load 1
    node_kill a
    spawned_stop load
    node_wipe a
    acknowledged check "$(mount_of b)/door/events" "$SANDBOX/notes"
}

@test "fsync on another descriptor acknowledges what an open file has been given" {
    node_up a
    mkdir "$(mount_of a)/door"
    python3 - "$(mount_of a)/door/report" "$(node_pid a)" <<'END'
import os, signal, sys
os.write(os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT), b"kept")
os.fsync(os.open(sys.argv[1], os.O_RDONLY))
os.kill(int(sys.argv[2]), signal.SIGKILL)
END
    node_up a
    prints kept cat "$(mount_of a)/door/report"
}
