#!/usr/bin/env bats
# replfsd as a process: its settings, its store, its log, and how it starts and stops.

load lib

# Runs a daemon that is expected to give up.
refused() { run -1 timeout 30 replfsd "$@"; }

@test "wrong usage exits with 2, quotes the mistake and makes no store" {
    run -2 replfsd --lisen :7400
    says "unknown option --lisen"
    run -2 replfsd --heartbeat soon
    says "heartbeat: 'soon'"
    run -2 replfsd --listen
    says "--listen needs a value"
    run -2 replfsd somewhere
    says "--store"
    [[ ! -e $REPLFS_STORE ]]
    run -0 replfsd --version
    says "replfsd 1."
}

@test "a settings file from Windows works, flags override it, and a wrong key gets its line" {
    mkdir "$(store_of a)"
    printf '\xef\xbb\xbf  NAME = Door \r\nDead_After=30d\r\n\tHeartbeat = 250 MS\r\n' \
        >"$(store_of a)/replfs.conf"
    node_start a --heartbeat 1s
    prints '["Door","30d","1s"]' jq -c '.settings | [.name, ."dead-after", .heartbeat]' \
        <(api a /v1/status)
    node_stop a
    echo "lisen = :7400" >>"$(store_of a)/replfs.conf"
    refused -s "$(store_of a)"
    says "$(store_of a)/replfs.conf:4: unknown setting 'lisen'"
}

@test "every setting is in the help and in the manual" {
    local name help manual
    help=$(replfsd --help)
    manual=$(<"$TOP/docs/man/replfs.conf.5.scd")
    for name in $(replfsd --check | cut -d ' ' -f 1); do
        [[ $help == *"--$name "* ]] || fail "$name is not in the help"
        [[ $manual == *$'\n'"*$name*"* ]] || fail "$name is not in the manual"
    done
}

@test "a second daemon is refused and does the first no harm" {
    node_start a
    refused -s "$(store_of a)"
    says "process $(node_pid a)"
    says "replfs stop"
    refused -s "$(store_of a)" --detach
    says "already runs"
    node_answers a
}

@test "a port in use or another machine's address names the fix, and is not saved" {
    local taken
    node_start a
    taken=$(node_setting a listen)
    node_configure b listen=none
    refused -s "$(store_of b)" --detach --save --listen "$taken"
    says "Address already in use; stop the program that has this port, or choose another"
    refused -s "$(store_of b)" --api-listen "$taken"
    says "(--api-listen)"
    refused -s "$(store_of b)" --listen 192.0.2.99:7400
    says "--advertise"
    prints none node_setting b listen
    [[ ! -e $(store_of b)/replfsd.pid && ! -e $(store_of b)/replfsd.sock ]]
}

@test "a store that is a file, open to all, or another user's is refused" {
    touch "$SANDBOX/file"
    refused -s "$SANDBOX/file"
    says "is not a folder"
    mkdir -m 777 "$SANDBOX/open"
    refused -s "$SANDBOX/open"
    says "chmod 700"
    node_start a
    node_stop a
    chown -R nobody "$(store_of a)"
    refused -s "$(store_of a)"
    says "belongs to another user"
}

@test "a damaged, newer or missing identity never becomes another node" {
    local identity kind version seed check
    node_start a
    node_stop a
    identity=$(store_of a)/identity
    read -r kind version seed check <"$identity"
    echo "$kind $version $(tr 0-9a-f 1-9a-f0 <<<"${seed:0:1}")${seed:1} $check" >"$identity"
    refused -s "$(store_of a)"
    says "identity is damaged; restore it"
    echo "$kind 2 $seed $check" >"$identity"
    refused -s "$(store_of a)"
    says "newer release"
    rm "$identity"
    refused -s "$(store_of a)"
    says "identity is missing"
    [[ ! -e $identity ]]
}

@test "a fresh node opens no port, and its store and secrets are closed to others" {
    local store=$SANDBOX/a.store seed token
    umask 0
    replfsd -s "$store" --detach --syslog no --log-level debug
    [[ $(ss -Hltnup) != *"pid=$(node_pid a),"* ]]
    on a start --listen "127.0.0.1:$(free_port)" --api-listen "127.0.0.1:$(free_port)"
    on a create door
    token=$(on a token create door write)
    [[ -f $store/api.key ]]
    prints "" find "$store" -perm /077 ! -name api.crt
    read -r _ _ seed _ <"$store/identity"
    { on a status --json && api a /metrics && cat "$store/replfsd.log"; } >"$SANDBOX/public"
    not grep -F -e "$seed" -e "$token" "$SANDBOX/public"
}

@test "in the background it keeps no descriptor of its starter, and bounds its log" {
    local log
    node_configure a
    log=$(store_of a)/replfsd.log
    head -c 1048576 /dev/zero >"$log"
    # The pipe would never end if the daemon held it.
    # shellcheck disable=SC2016 # for the inner shell
    timeout 30 bash -c 'replfsd -s "$0" --detach 7>&1 2>&1 | cat' "$(store_of a)"
    node_answers a
    grep -qE '^[0-9T:.-]+Z info: replfsd .* is ready: node a ' "$log"
    [[ $(stat -c %s "$log.1") == 1048576 && $(stat -c %s "$log") -lt 4096 ]]
}

@test "a store whose path is too long for a socket address, and odd, works" {
    export REPLFS_STORE
    REPLFS_STORE="$SANDBOX/$(printf 'long, odd %%%03d/' {1..12})store"
    replfsd --detach --syslog no
    mkdir "$SANDBOX/m"
    timeout 60 replfs mount "$SANDBOX/m"
    timeout 60 mkdir "$SANDBOX/m/door"
    [[ -S $REPLFS_STORE/replfsd.sock ]]
    timeout 60 replfs stop
    not is_mounted "$SANDBOX/m"
}

@test "systemd hears when the daemon is ready and when it stops" {
    spawn systemd "$TOP/tests/system/tools/wire.py" notified "$SANDBOX/notify"
    eventually test -S "$SANDBOX/notify"
    NOTIFY_SOCKET=$SANDBOX/notify node_launch a
    eventually prints READY=1 cat "$SANDBOX/systemd.out"
    node_answers a
    node_stop a
    eventually prints $'READY=1\nSTOPPING=1' cat "$SANDBOX/systemd.out"
}

@test "SIGHUP puts new settings in force, and bad ones change nothing" {
    local port
    node_start a
    port=$(free_port)
    node_configure a "api-listen=127.0.0.1:$port"
    node_signal a HUP
    healthy() { curl -fsS --noproxy '*' --cacert "$(store_of a)/api.crt" "https://127.0.0.1:$port/healthz"; }
    eventually prints ok healthy
    node_configure a "api-listen=$(node_setting a listen)"
    node_signal a HUP
    eventually grep -q "error: the settings stay as they were: cannot listen" "$(log_of a)"
    prints ok healthy
}

@test "SIGTERM ends the daemon in time, with descriptors open, followers blocked and a peer stuck" {
    local door started
    cluster_start a b
    door=$(mount_of a)/door
    mkdir "$door"
    echo first >>"$door/events"
    spawn follower cat "$door/tail/follow@1"
    spawn streamer curl -sN --unix-socket "$(store_of a)/replfsd.sock" \
        "http://localhost/v1/logs/door/follow?from=1"
    spawn writer python3 -c 'import os, signal, sys
os.write(os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND), b"unfinished")
print("written", flush=True)
signal.pause()' "$door/events"
    eventually grep -q first "$SANDBOX/follower.out"
    eventually grep -q first "$SANDBOX/streamer.out"
    node_signal b STOP
    eventually grep -q written "$SANDBOX/writer.out"
    started=$(now_ms)
    # A daemon that needs five seconds ends itself with a failure, which this would report.
    node_stop a
    echo "stopped in $(($(now_ms) - started)) ms"
    not is_mounted "$(mount_of a)"
    eventually process_ended "$(spawned_pid follower)"
    eventually process_ended "$(spawned_pid streamer)"
    [[ ! -e $(store_of a)/replfsd.pid && ! -e $(store_of a)/replfsd.sock ]]
    node_signal b CONT
    node_up a
    prints $'first\nunfinished' timeout 60 cat "$door/events"
}
