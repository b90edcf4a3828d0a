# shellcheck shell=bash
# Helpers for the system tests: real daemons and mounts in a sandbox that is cleaned up afterwards.
#
#   load lib                                   # each test gets a sandbox of its own
#   setup_file() { sandbox_open; cluster_start a b c; }      # or all the file's tests share one
#
#   @test "a line reaches the peer" {
#       cluster_start a b
#       mkdir "$(mount_of a)/door"
#       echo opened >>"$(mount_of a)/door/events"
#       eventually prints opened cat "$(mount_of b)/door/events"
#   }
#
# A node is a short name. A file with its own setup or teardown calls test_begin or test_end there.
# $SANDBOX is the place for a test's files; replfs and replfsd are on the PATH.

bats_require_minimum_version 1.5.0

TOP=${BATS_TEST_DIRNAME%/tests/system}
REPLFS_BUILD=${REPLFS_BUILD:-$TOP/build}
[[ $REPLFS_BUILD == /* ]] || REPLFS_BUILD=$PWD/$REPLFS_BUILD
PATH=${REPLFS_PROGRAMS:-$REPLFS_BUILD}:$PATH
PORT_CLAIMS=/tmp/replfs-test-ports.$EUID
export TOP REPLFS_BUILD LC_ALL=C

# shellcheck source=tests/system/network.bash
source "$TOP/tests/system/network.bash"

# bats traces every command, which costs more than most of them do. Helpers that run many are
# subshells that begin with `trap - DEBUG`.

# Waiting and asserting

fail() {
    echo "$*" >&2
    return 1
}

# within SECONDS COMMAND...: repeats the command until it succeeds.
within() (
    trap - DEBUG
    local limit=$1 end=$((SECONDS + $1 + 1)) pause=0.02 said tries=0
    shift
    until said=$("$@" 2>&1); do
        ((SECONDS < end)) || fail "still false after $limit s: $*"$'\n'"$said" || return
        ((++tries < 4)) || pause=0.15
        ((tries < 10)) || pause=0.4
        sleep "$pause"
    done
)

eventually() { within "${REPLFS_PATIENCE:-30}" "$@"; }

# prints TEXT COMMAND...: the command succeeds and prints exactly this, last line ends aside.
prints() {
    local wanted=$1 got
    shift
    got=$("$@") || return
    [[ $got == "$wanted" ]] || fail "wanted: $wanted"$'\n'"   got: $got"
}

# says TEXT: the output of the last `run` contains this.
# shellcheck disable=SC2154 # bats sets $output
says() { [[ $output == *"$1"* ]] || fail "no '$1' in: $output"; }

# not COMMAND...: for `eventually`, and because bats ignores a bare `!`.
not() { ! "$@"; }

# long QUICK THOROUGH: a count, raised by REPLFS_LONG=1.
long() { if [[ ${REPLFS_LONG:-0} == 1 ]]; then echo "$2"; else echo "$1"; fi; }

sanitized() { ldd "$REPLFS_BUILD/replfsd" | grep -q 'lib[at]san'; }

now_ms() { echo $((${EPOCHREALTIME/[.,]/} / 1000)); }

# The sandbox

sandbox_open() {
    SANDBOX=$(cd -P "${TMPDIR:-/tmp}" && exec mktemp -d "$PWD/replfs-test.XXXXXX")
    install -d -m 755 "$SANDBOX" "$SANDBOX/.state"
    # A command that forgets --store must not reach the machine's own.
    export SANDBOX REPLFS_STORE=$SANDBOX/default
}

# Prints a TCP port that nothing listens on and no other test has.
free_port() (
    trap - DEBUG
    local port hex
    [[ -d $PORT_CLAIMS ]] || mkdir -p "$PORT_CLAIMS"
    while :; do
        port=$((10000 + SRANDOM % 20000))
        printf -v hex %04X "$port"
        grep -qs ":$hex " /proc/net/tcp /proc/net/tcp6 && continue
        mkdir "$PORT_CLAIMS/$port" 2>/dev/null && break
    done
    echo "$PORT_CLAIMS/$port" >>"$SANDBOX/.state/ports"
    echo "$port"
)

# Runs a command apart from bats, which would wait for the descriptors that it inherits.
detached() {
    (
        trap - DEBUG ERR
        local path
        for path in /proc/self/fd/*; do
            ((${path##*/} <= 2)) || eval "exec ${path##*/}>&-"
        done
        "$@" </dev/null &
        echo "$!" >"$SANDBOX/.state/last"
    )
}

# spawn NAME COMMAND...: runs a program in the background, with its output in $SANDBOX/NAME.out,
# until spawned_stop or the end of the sandbox.
spawn() {
    local name=$1
    shift
    detached exec "$@" >"$SANDBOX/$name.out" 2>&1
    mv "$SANDBOX/.state/last" "$SANDBOX/.state/$name.spawned"
}

spawned_pid() { cat "$SANDBOX/.state/$1.spawned"; }

spawned_stop() {
    end_process "$(spawned_pid "$1")"
    rm "$SANDBOX/.state/$1.spawned"
}

process_ended() {
    local status
    ! read -r status 2>/dev/null <"/proc/$1/stat" || [[ $status == *') Z '* && ! -e /proc/$1/fd/0 &&
        $(find "/proc/$1/task" -mindepth 1 -maxdepth 1 | wc -l) -le 1 ]]
}

# A SIGCONT that reaches a process as it exits cancels the stop that LeakSanitizer then waits for.
revive() { ! grep -qs '^State:.T' "/proc/$1/status" || kill -CONT "$1"; }

end_process() {
    revive "$1"
    kill -TERM "$1" 2>/dev/null || return 0
    within 10 process_ended "$1" && return
    kill -KILL "$1"
    return 1
}

is_mounted() { grep -qF " ${1// /\\040} " /proc/self/mounts; }

# Ends every daemon that holds the lock of a store in the sandbox, however it was started.
end_daemons() (
    trap - DEBUG
    local pid pids=() verdict=0
    for pid in $(pgrep -x replfsd); do
        [[ -z $(find "/proc/$pid/fd" -lname "$SANDBOX/*replfsd.pid*" 2>/dev/null) ]] || pids+=("$pid")
    done
    ((${#pids[@]} == 0)) || kill -TERM "${pids[@]}" 2>/dev/null || true
    for pid in "${pids[@]}"; do
        end_process "$pid" || verdict=1
    done
    return "$verdict"
)

unmount_all() (
    trap - DEBUG
    local lines path i
    mapfile -t lines </proc/self/mounts
    for ((i = ${#lines[@]} - 1; i >= 0; i--)); do
        path=${lines[i]#* } && path=${path%% *}
        [[ $path != "$SANDBOX"/* ]] || umount --no-canonicalize --lazy "$(printf %b "${path//\\/\\0}")"
    done
)

show_logs() {
    local log
    for log in "$SANDBOX"/*.log "$SANDBOX"/*.store/replfsd.log; do
        [[ ! -f $log ]] || { echo "--- ${log#"$SANDBOX"/}" && tail -n 25 "$log"; }
    done
}

# Fails if a daemon crashed, would not stop, or drew a report from a sanitizer.
check_daemons() (
    trap - DEBUG
    local file verdict=0
    for file in "$SANDBOX"/.state/*.running; do
        [[ ! -e $file ]] || { file=${file##*/} && node_reap "${file%.running}"; } || verdict=1
    done
    if grep -sE -A 40 '(ERROR|WARNING): [A-Za-z]+Sanitizer|: runtime error: ' "$SANDBOX"/*.log \
        "$SANDBOX"/*.store/replfsd.log; then
        verdict=1
    fi
    return "$verdict"
)

sandbox_close() {
    local file verdict=0
    [[ -n ${SANDBOX:-} && -d $SANDBOX ]] || return 0
    for file in "$SANDBOX"/.state/*.spawned; do
        [[ ! -e $file ]] || kill -KILL "$(<"$file")" 2>/dev/null || true
    done
    end_daemons || verdict=1
    check_daemons || verdict=1
    ((verdict == 0)) || show_logs
    unmount_all
    network_close
    [[ ! -e $SANDBOX/.state/ports ]] || xargs rmdir <"$SANDBOX/.state/ports"
    rm -rf --one-file-system "$SANDBOX"
    unset SANDBOX
    return "$verdict"
}

test_begin() {
    if [[ -z ${SANDBOX:-} ]]; then
        sandbox_open
        SANDBOX_OF_TEST=$SANDBOX
    fi
}

test_end() {
    [[ -n ${BATS_TEST_COMPLETED:-} || -z ${SANDBOX:-} ]] || show_logs
    [[ -z ${SANDBOX_OF_TEST:-} ]] || sandbox_close
}

setup() { test_begin; }
teardown() { test_end; }
teardown_file() { sandbox_close; }

# Nodes

store_of() { echo "$SANDBOX/$1.store"; }
mount_of() { echo "$SANDBOX/$1.mnt"; }
log_of() { echo "$SANDBOX/$1.log"; }
node_pid() { cat "$SANDBOX/$1.store/replfsd.pid"; }

# on NODE VERB...: replfs, for the node's store.
on() { timeout "${REPLFS_COMMAND_TIMEOUT:-60}" replfs -s "$SANDBOX/$1.store" "${@:2}"; }

# api NODE PATH [CURL OPTION]...: a request on the node's socket.
api() {
    curl -sS --noproxy '*' --max-time 60 --unix-socket "$SANDBOX/$1.store/replfsd.sock" "${@:3}" \
        "http://localhost$2"
}

# node_configure NODE [KEY=VALUE]...: settings for its next start. A new node listens on a port of
# its own (listen=none for one that only dials out) and gossips quickly.
node_configure() {
    local store=$SANDBOX/$1.store
    if [[ ! -e $store/replfs.conf ]]; then
        (umask 077 && mkdir -p "$store")
        printf '%s\n' "name=$1" "listen=$(host_of "$1"):$(free_port)" heartbeat=200ms \
            suspect-after=3s dead-after=6s syslog=no >"$store/replfs.conf"
    fi
    (($# == 1)) || printf '%s\n' "${@:2}" >>"$store/replfs.conf"
}

# node_setting NODE KEY
node_setting() { replfsd -s "$SANDBOX/$1.store" --check | sed -n "s/^$2 = //p"; }

# node_launch NODE [FLAG]...: starts the daemon without waiting for it. $REPLFS_WRAPPER, if set,
# is a command that goes in front of it and execs it, such as `prlimit --as=300000000`.
node_launch() (
    trap - DEBUG
    local state=$SANDBOX/.state/$1 prefix=() wrapper=()
    [[ ! -e $state.running ]] || node_reap "$1" || return
    node_configure "$1"
    [[ ! -e $state.host ]] || prefix=(nsenter "--net=/run/netns/$(namespace_of "$1")")
    read -ra wrapper <<<"${REPLFS_WRAPPER:-}"
    rm -f "$state.status" "$state.pid"
    touch "$state.running"
    # shellcheck disable=SC2016 # for the inner shell
    detached sh -c '"$@" & echo $! >"$0.pid"; wait $!; echo $? >"$0.new"; mv "$0.new" "$0.status"' \
        "$state" "${prefix[@]}" "${wrapper[@]}" replfsd -s "$SANDBOX/$1.store" "${@:2}" \
        >>"$SANDBOX/$1.log" 2>&1
)

node_answers() { [[ -S $SANDBOX/$1.store/replfsd.sock ]] && api "$1" /healthz --fail -o /dev/null; }
node_ended() { [[ -e $SANDBOX/.state/$1.status ]]; }
node_settled() { node_ended "$1" || node_answers "$1"; }

node_await() {
    eventually node_settled "$1" || return
    ! node_ended "$1" || fail "node $1 did not start: $(tail -n 5 "$SANDBOX/$1.log")"
}

# node_start NODE [FLAG]...: returns once the daemon answers.
node_start() { node_launch "$@" && node_await "$1"; }

# Waits for the daemon to end, and fails unless it did so cleanly or by SIGKILL.
node_reap() {
    local state=$SANDBOX/.state/$1 status
    rm -f "$state.running"
    within 15 node_ended "$1" || { kill -KILL "$(<"$state.pid")"; return 1; }
    status=$(<"$state.status")
    ((status == 0 || status == 137)) || fail "the daemon of node $1 ended with status $status"
}

# node_signal NODE SIGNAL: STOP makes a peer that accepts and never answers, and CONT revives it.
node_signal() { kill "-$2" "$(node_pid "$1")"; }

# Ends the daemon with SIGTERM, which unmounts.
node_stop() (
    trap - DEBUG
    local pid
    pid=$(node_pid "$1") && end_process "$pid" || return
    [[ ! -e $SANDBOX/.state/$1.running ]] || node_reap "$1"
)

# Ends the daemon with SIGKILL, which leaves a dead mount; node_mount clears that.
node_kill() (
    trap - DEBUG
    local pid
    pid=$(node_pid "$1") && kill -KILL "$pid" && eventually process_ended "$pid" || return
    [[ ! -e $SANDBOX/.state/$1.running ]] || node_reap "$1"
)

# Deletes the data of a node that is not running.
node_wipe() { rm -rf "$SANDBOX/$1.store/data"; }

# node_mount NODE [OPTION]...
node_mount() {
    is_mounted "$SANDBOX/$1.mnt" || mkdir -p "$SANDBOX/$1.mnt"
    on "$1" mount "$SANDBOX/$1.mnt" "${@:2}" >/dev/null
}

node_unmount() { on "$1" unmount "$SANDBOX/$1.mnt" >/dev/null; }

# node_up NODE [FLAG]...: starts and mounts.
node_up() { node_start "$@" && node_mount "$1"; }

# node_join NEWCOMER MEMBER
node_join() {
    local token
    token=$(on "$2" invite) && on "$1" join "$token" >/dev/null
}

# peer_field NODE PEER FIELD: what `replfs peers` says there of the peer; nothing if it is unknown.
peer_field() {
    on "$1" peers --json | jq -r --arg name "$2" --arg field "$3" '.[] | select(.name == $name)[$field]'
}

# sees NODE PEER STATE
sees() { prints "$3" peer_field "$1" "$2" state; }

# Whether each of these nodes can call each of the others that it has a link to.
all_active() {
    local node
    for node; do on "$node" peers --json || echo []; done | jq -se 'map($ARGS.positional -
        map(select(.self or (.linked | not) or (.state == "active" and .usable)).name)) |
        if add == [] then true else error("not active, as each node sees it: \(.)") end' \
        --args "$@" >/dev/null
}

# cluster_start NODE...: starts them, joins them through the first, and mounts each.
cluster_start() (
    trap - DEBUG
    local node
    for node; do node_launch "$node" || return; done
    for node; do node_await "$node" || return; done
    for node in "${@:2}"; do node_join "$node" "$1" || return; done
    for node; do node_mount "$node" || return; done
    eventually all_active "$@"
)
