#!/usr/bin/env bats
# acks and reads on three nodes, with replicas that are down, stalled or behind.
# shellcheck disable=SC2030,SC2031 # each test has a $LOG of its own

load lib

setup_file() {
    local node
    sandbox_open
    # A stalled peer must stay active for longer than a commit waits for it.
    for node in a b c; do node_configure "$node" suspect-after=60s dead-after=120s; done
    # A read waits a third of this for each holder.
    node_configure c ack-timeout=30s
    cluster_start a b c
}

setup() {
    test_begin
    LOG=log$BATS_TEST_NUMBER
    A=$(mount_of a)/$LOG
    eventually all_active a b c
}

# append FILE TEXT: prints the call that failed and its errno, which a shell would hide.
append() {
    python3 -S - "$@" <<'END'
import errno, os, sys
try:
    call = "open"
    fd = os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
    call = "write"
    os.write(fd, sys.argv[2].encode() + b"\n")
    call = "close"
    os.close(fd)
except OSError as error:
    print(call, errno.errorcode[error.errno])
END
}

post() { api a "/v1/logs/$LOG/records?file=f&$1" -o "$SANDBOX/answer" -w '%{http_code}' "${@:2}"; }

lag_of() {
    on a status --json | jq --arg log "$LOG" --arg node "$1" \
        '.logs[] | select(.name == $log).replicas[] | select(.name == $node).lag'
}

@test "settings are signed entries: only the writer changes them, and every node shows them" {
    on a create "$LOG" acks=majority
    echo line >>"$A/f"
    run -1 on b set "$LOG" acks=1
    on a set "$LOG" reads=2
    on a sync
    grep -x 'acks: majority' "$(mount_of c)/$LOG/status"
    grep -x 'reads: 2' "$(mount_of c)/$LOG/status"
    prints 000000000001 ls "$(mount_of c)/$LOG/records"
    prints "open EROFS" append "$(mount_of b)/$LOG/f" forged
}

@test "with acks=all a record is on every disk when close returns" {
    on a create "$LOG" acks=all
    prints "" append "$A/f" everywhere
    kill -KILL "$(node_pid a)" "$(node_pid b)" "$(node_pid c)"
    node_reap a && node_reap b && node_reap c
    node_up c
    prints everywhere cat "$(mount_of c)/$LOG/f"
    node_stop c
    node_up b
    prints everywhere cat "$(mount_of b)/$LOG/f"
    node_up a
    node_up c
}

@test "too few live replicas fail open with EHOSTUNREACH, and status shows who is behind" {
    on a create "$LOG" acks=all
    echo one >>"$A/f"
    on a sync
    node_stop c
    eventually prints false peer_field a c usable
    prints "open EHOSTUNREACH" append "$A/f" refused
    prints 503 post "" -d refused
    prints 200 post acks=2 --data-binary $'two\n'
    on a set "$LOG" acks=majority
    prints "" append "$A/f" three
    eventually prints 2 lag_of c
    eventually prints 0 lag_of b
    [[ $(on a status) == *"c (2 behind)"* ]]

    node_stop b
    eventually prints false peer_field a b usable
    prints "open EHOSTUNREACH" append "$A/f" refused
    on a set "$LOG" acks=1
    prints "" append "$A/f" four
    node_up b
    node_up c
    eventually prints 0 lag_of c
    prints $'one\ntwo\nthree\nfour' cat "$(mount_of c)/$LOG/f"
}

@test "a quorum that times out fails close with ETIMEDOUT, and the record stays and spreads" {
    on a create "$LOG" acks=all
    on a create "$LOG-http"
    echo one >>"$A/f"
    # A call to c that timed out before the append would make it fail at open.
    on a sync
    on a start --ack-timeout 500ms
    node_signal c STOP
    prints "close ETIMEDOUT" append "$A/f" two
    node_signal c CONT
    eventually prints $'one\ntwo' cat "$(mount_of c)/$LOG/f"

    LOG=$LOG-http
    eventually all_active a b c
    node_signal c STOP
    prints 504 post acks=all -d late -H 'Idempotency-Key: k'
    jq -e '.code == "ETIMEDOUT" and .number == 1' "$SANDBOX/answer"
    node_signal c CONT
    on a start --ack-timeout 5s
    eventually prints 200 post acks=all -d late -H 'Idempotency-Key: k'
    prints late cat "$(mount_of c)/$LOG/f"
}

@test "with reads=2 a replica that is behind never shows less than a majority has" {
    on a create "$LOG" acks=majority reads=2
    echo one >>"$A/f"
    on a sync
    node_stop c
    echo two >>"$A/f"
    node_stop a
    # Gossip would soon bring it too; the read must not depend on that.
    on b start --heartbeat 50s
    node_up c --heartbeat 50s
    prints $'one\ntwo' cat "$(mount_of c)/$LOG/f"
    api c "/v1/logs/$LOG/heads" | jq -e '[.heads[].number] == [2]'

    node_stop b
    api c "/v1/logs/$LOG/heads" | jq -e '.code == "EHOSTUNREACH"'
    api c "/v1/logs/$LOG/heads?reads=1" | jq -e '[.heads[].number] == [2]'
}
