#!/usr/bin/env bats
# Bit rot, truncation and lost files under real daemons.

load lib

flip() { "$TOP/tests/system/tools/flip.py" "$@"; }
database_of() { echo "$(store_of "$1")/data/replfs.db"; }
has_ruin() { test -e "$(database_of "$1").ruined-${2:-1}"; }
salvaged() { has_ruin "$@" && ! compgen -G "$(database_of "$1").ruined-*-pending"; }

# Ten files of random bytes, which are stored as they are: file N is record N, in its own batch.
# A synchronous write also ends the file in that batch, however late the close comes.
write_frames() {
    local door
    door=$(mount_of a)/door
    mkdir "$SANDBOX/frames" "$door"
    for frame in {1..10}; do
        head -c 30000 /dev/urandom >"$SANDBOX/frames/$frame"
        dd if="$SANDBOX/frames/$frame" of="$door/$frame" bs=30000 oflag=dsync status=none
    done
}

# has_frames NODE [FRAME]...
has_frames() {
    local node=$1
    shift
    (($# > 0)) || set -- {1..10}
    timeout 60 diff --brief --to-file "$(mount_of "$node")/door" "${@/#/$SANDBOX/frames/}"
}

# Reading may fail; other bytes than were written may not come.
serves_no_damage() {
    for frame in {1..10}; do
        ! timeout 20 cat "$(mount_of "$1")/door/$frame" >"$SANDBOX/read" ||
            cmp "$SANDBOX/frames/$frame" "$SANDBOX/read" || return
    done
}

lost_records() { on "$1" verify --json | jq -r '.directories[].damage[] | split(":")[0]'; }

@test "a replica refills unaided after flipped bits, truncation or the loss of its WAL" {
    cluster_start a b
    write_frames
    on a sync

    node_kill b
    rm "$(database_of b)-wal"
    node_up b
    eventually salvaged b 1
    on b sync

    node_stop b
    flip "$(database_of b)" holding "$SANDBOX/frames/4"
    node_up b
    serves_no_damage b
    eventually salvaged b 2
    on b sync

    node_stop b
    truncate -s 150001 "$(database_of b)"
    node_up b
    eventually salvaged b 3
    on b sync

    node_stop a
    has_frames b
    on b verify
    run on b status
    says "set aside"
}

@test "bits flipped anywhere on the writer are never served or spread, and it does not fork" {
    # A writer that gives up on a slow peer appends without catching up.
    node_configure a suspect-after=60s dead-after=120s ack-timeout=30s
    cluster_start a b
    write_frames
    for round in $(seq "$(long 2 40)"); do
        on a sync
        node_stop a
        flip "$(database_of a)" anywhere "$round" $((round % 2 == 0 ? 1 : 20))
        node_up a
        serves_no_damage a
        on a verify --repair || has_ruin a "$round"
        eventually salvaged a "$round"
        eventually all_active a b
        echo "round $round" >>"$(mount_of a)/door/rounds"
    done
    on a sync
    for node in a b; do
        has_frames "$node"
        prints "$(seq -f 'round %g' "$round")" cat "$(mount_of "$node")/door/rounds"
        prints main ls "$(mount_of "$node")/door/branches"
        on "$node" verify
    done
}

@test "everything survives damage on every node while each batch has one good copy" {
    cluster_start a b
    write_frames
    on a sync
    node_stop a
    node_stop b
    for frame in 1 3 4 10; do flip "$(database_of a)" holding "$SANDBOX/frames/$frame"; done
    for frame in 2 5 9; do flip "$(database_of b)" holding "$SANDBOX/frames/$frame"; done
    node_up a
    node_up b
    for node in a b; do
        eventually salvaged "$node"
    done
    on a sync
    for node in a b; do
        has_frames "$node"
        on "$node" verify
    done
}

@test "verify finds damage under a running daemon, repairs it, and the mount stays up" {
    cluster_start a b
    write_frames
    on a sync
    on b verify
    flip "$(database_of b)" holding "$SANDBOX/frames/7"
    on b verify --repair
    has_ruin b
    node_stop a
    has_frames b
}

@test "with no good copy, verify names exactly the records lost, the newest too" {
    node_up a
    write_frames
    node_stop a
    for frame in 3 6 7 10; do flip "$(database_of a)" holding "$SANDBOX/frames/$frame"; done
    node_up a
    run -1 on a verify
    node_stop a
    node_up a
    run -1 on a verify --repair
    prints $'lost record 3\nlost records 6 to 7\nlost record 10, then the newest' lost_records a
    has_frames a 1 2 4 5 8 9
    serves_no_damage a

    mkdir "$(mount_of a)/door/checkpoints/accepted"
    on a verify
}

@test "a lone node that loses its WAL says which records went with it" {
    node_up a
    write_frames
    on a verify
    seq 5 >>"$(mount_of a)/door/lines"
    node_kill a
    rm "$(database_of a)-wal"
    node_up a
    eventually salvaged a
    prints 'lost records 11 to 15, then the newest' lost_records a
    has_frames a
    run on a status
    says "lost records 11 to 15"
}

@test "damage in all the pages that describe a log costs a lone node no record" {
    node_up a
    write_frames
    node_stop a
    # The schema, the pointer map, and the roots of the catalogue, the batches and their index.
    mapfile -t offsets < <(seq 2000 4096 $((10 * 4096)))
    flip "$(database_of a)" at "${offsets[@]}"
    node_up a
    eventually salvaged a
    has_frames a
    on a verify
}

@test "removing data/ under a running daemon refills it" {
    cluster_start a b
    write_frames
    on a sync
    # In one step: the daemon makes new files there as soon as it notices.
    mv "$(store_of b)/data" "$SANDBOX/removed"
    rm -r "$SANDBOX/removed"
    echo more >>"$(mount_of a)/door/lines"
    eventually salvaged b
    on b sync
    node_stop a
    has_frames b
    prints more cat "$(mount_of b)/door/lines"
}

@test "a damaged node.db keeps its readable rows, and the node stays a member" {
    cluster_start a b
    write_frames
    node_stop b
    flip "$(store_of b)/node.db" at 20
    node_up b
    test -e "$(store_of b)/node.db.ruined-1"
    eventually all_active a b
    eventually has_frames b
}

@test "a salvage that is killed goes on, and keeps records, keys and messages" {
    node_up a
    write_frames
    mkdir "$(mount_of a)"/{config.kv,jobs.queue}
    echo value >"$(mount_of a)/config.kv/key"
    echo message >"$(mount_of a)/jobs.queue/in/one"
    head -c "$(long 20M 1200M)" /dev/urandom >"$SANDBOX/large"
    cp "$SANDBOX/large" "$(mount_of a)/door/"
    on a verify
    # The pointer map, which holds no row.
    flip "$(database_of a)" at 5000
    spawn verify replfs -s "$(store_of a)" verify
    eventually has_ruin a
    node_kill a
    node_up a
    within 300 salvaged a
    has_frames a
    cmp "$SANDBOX/large" "$(mount_of a)/door/large"
    prints value cat "$(mount_of a)/config.kv/key"
    # shellcheck disable=SC2016 # for the inner shell
    eventually prints message sh -c 'cat "$0"/*' "$(mount_of a)/jobs.queue/ready"
    on a verify
}
