# shellcheck shell=bash
# Helpers for the tests of a log's tree. The tests of a file share nodes, and each has its own log.

load lib

# Makes the test's log on node a. $LOG is its directory there, and $WORK an ordinary empty one.
log_begin() {
    NAME=log$BATS_TEST_NUMBER
    LOG=$(mount_of a)/$NAME
    WORK=$SANDBOX/work$BATS_TEST_NUMBER
    mkdir "$LOG" "$WORK"
}

# Mounts node a's store once more, at $SECOND.
mount_second() {
    export SECOND=$SANDBOX/second.mnt
    mkdir "$SECOND"
    on a mount "$SECOND" >/dev/null
}

# refused TEXT COMMAND...: the command fails, and says this.
refused() {
    local output
    # shellcheck disable=SC2034 # says reads it
    ! output=$(LC_ALL=C timeout 60 "${@:2}" 2>&1) || fail "it succeeded: ${*:2}" || return
    says "$1"
}

forbidden() { refused 'Operation not permitted' "$@"; }

# names_in DIRECTORY: on one line, in byte order.
names_in() { find "$1" -mindepth 1 -maxdepth 1 -printf '%f\n' | LC_ALL=C sort | paste -sd ' '; }

record_count() { find "${1:-$LOG}/records" -mindepth 1 -printf . | wc -c; }

# Runs the Python program on standard input with `os`, `sys` and `errno`, and a few helpers.
python() {
    PYTHONDONTWRITEBYTECODE=1 PYTHONPATH=$TOP/tests/system/tools \
        timeout 120 python3 -c "from prelude import *; exec(sys.stdin.read())" "$@"
}

# has_open PID PATH
has_open() { [[ -n $(find "/proc/$1/fd" -lname "$2") ]]; }
