#!/usr/bin/env bats
# A store on a small tmpfs, and the size of the WAL.

load lib

up_on_small_disk() {
    mkdir "$(store_of a)"
    mount -t tmpfs -o size=24m,mode=700 tmpfs "$(store_of a)"
    node_up a
    mkdir "$(mount_of a)/door"
    echo first >>"$(mount_of a)/door/events"
    head -c 1500000 /dev/urandom >"$SANDBOX/frame"
}

# Copies frames into the log until that fails, and leaves the number that fitted in $fitted.
fill_log() {
    for ((fitted = 0; fitted < 200; fitted++)); do
        run timeout 20 cp "$SANDBOX/frame" "$(mount_of a)/$1/$fitted"
        ((status == 0)) || break
    done
    says "No space left on device"
}

append_line() { echo "$1" | timeout 20 tee -a "$(mount_of a)/door/events"; }
disk_bytes_used() { df --output=used -B1 "$(store_of a)" | tail -n 1; }
uses_less_than() { (($(disk_bytes_used) < $1)); }

@test "on a full disk writes get ENOSPC, reads go on, and freeing space restores service" {
    up_on_small_disk
    head -c 8M /dev/zero >"$(store_of a)/other"
    fill_log door
    ((fitted > 0))
    head -c 24M /dev/zero >>"$(store_of a)/other" || true

    run ! append_line refused
    says "No space left on device"
    cmp "$SANDBOX/frame" "$(mount_of a)/door/$((fitted - 1))"
    run on a status
    says "is full"

    rm "$(store_of a)/other"
    eventually append_line second
    prints $'first\nsecond' cat "$(mount_of a)/door/events"
    on a verify
}

@test "destroying a log works on a full disk and gives its space back" {
    up_on_small_disk
    mkdir "$(mount_of a)/big"
    fill_log big
    head -c 24M /dev/zero >"$(store_of a)/other" || true
    on a destroy big --yes
    eventually uses_less_than 14000000
    eventually append_line second
}

@test "retention works on the log that filled the disk, and lets it go on" {
    up_on_small_disk
    fill_log door
    head -c 24M /dev/zero >"$(store_of a)/other" || true
    on a set door retain-bytes=4M
    eventually append_line second
    cmp "$SANDBOX/frame" "$(mount_of a)/door/$((fitted - 1))"
    on a verify
}

@test "a daemon restarts on a full disk and serves what it has" {
    up_on_small_disk
    fill_log door
    node_kill a
    head -c 24M /dev/zero >"$(store_of a)/other" || true
    node_up a
    cmp "$SANDBOX/frame" "$(mount_of a)/door/$((fitted - 1))"
}

@test "a commit that fails with no caller left shows in status and in the daemon's log" {
    up_on_small_disk
    head -c 24M /dev/zero >"$(store_of a)/other" || true
    # The lines are accepted, and the writer neither closes nor asks again.
    spawn writer python3 -c 'import os, signal, sys
os.write(os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND), os.urandom(900000) + b"\n")
signal.pause()' "$(mount_of a)/door/events"
    eventually grep -q "is full" "$(log_of a)"
    run on a status
    says "is full"
}

@test "the WAL stays under 64 MiB with a paused reader, a stalled peer and constant appends" {
    local wal largest=0 size
    cluster_start a b
    wal=$(store_of a)/data/replfs.db-wal
    mkdir "$(mount_of a)/door"
    head -c 8M /dev/urandom >"$SANDBOX/part"
    cp "$SANDBOX/part" "$(mount_of a)/door/0"
    spawn reader python3 -c 'import signal, sys
stream = open(sys.argv[1], "rb")
print(len(stream.read(1)), flush=True)
signal.pause()' "$(mount_of a)/door/stream"
    eventually prints 1 cat "$SANDBOX/reader.out"
    node_signal b STOP
    for part in $(seq "$(long 9 100)"); do
        cp "$SANDBOX/part" "$(mount_of a)/door/$part"
        size=$(stat -c %s "$wal")
        ((size < largest)) || largest=$size
    done
    node_kill b
    ((largest < 64 << 20))
}
