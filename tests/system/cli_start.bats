#!/usr/bin/env bats
# `replfs start` and `replfs stop`, with a daemon in the background.

load lib

running() { on a status --json | jq -r --arg name "$1" '.settings[$name]'; }

@test "start returns once the daemon answers, and saves its settings for the next time" {
    on a start --name first --heartbeat=150ms --keep-all --syslog no
    prints first running name
    on a stop
    run -1 on a status
    on a start
    prints first running name
    prints 150ms running heartbeat
    prints yes running keep-all
    local pid
    pid=$(node_pid a)
    run -0 on a start --name first
    says "already running"
    prints "$pid" node_pid a
}

@test "a running daemon starts to listen without losing its mount or an open file" {
    local port pid file
    port=$(free_port)
    on a start --syslog no
    node_mount a
    mkdir "$(mount_of a)/door"
    pid=$(node_pid a)
    run -1 on a invite
    says "replfs start --listen"
    exec {file}>>"$(mount_of a)/door/f"
    on a start --listen "127.0.0.1:$port"
    echo still >&"$file"
    exec {file}>&-
    prints "$pid" node_pid a
    prints "127.0.0.1:$port" node_setting a listen
    node_up b
    node_join b a
    eventually prints still cat "$(mount_of b)/door/f"
}

@test "a setting that takes a restart gets one, and the mounts come back as they were" {
    on a start --syslog no
    node_mount a
    mkdir "$(mount_of a)/door"
    echo before >>"$(mount_of a)/door/f"
    on a mount "$SANDBOX/one log.mnt" --log door -o ro
    run -0 on a start --keep-all
    says restarted
    prints yes running keep-all
    echo after >>"$(mount_of a)/door/f"
    prints $'before\nafter' cat "$SANDBOX/one log.mnt/f"
    run -1 touch "$SANDBOX/one log.mnt/g"
    says "Read-only"
}

@test "a port in use is named, and changes nothing whether or not a daemon runs" {
    local taken saved
    node_start b
    taken=$(node_setting b listen)
    on a start --syslog no
    node_mount a
    saved=$(<"$(store_of a)/replfs.conf")

    run -1 on a start --listen "$taken"
    says "$taken"
    run -1 on a start --listen "$taken" --keep-all
    says "$taken"
    prints no running keep-all
    mkdir "$(mount_of a)/door"
    on a stop
    run -1 on a start --listen "$taken"
    says "$taken"
    run -1 on a status
    prints "$saved" cat "$(store_of a)/replfs.conf"
}

@test "start applies edits to the settings file, and a wrong line leaves the daemon as it is" {
    on a start --syslog no
    echo 'heartbeat = 250ms' >>"$(store_of a)/replfs.conf"
    on a start
    prints 250ms running heartbeat
    echo 'hartbeat = 1s' >>"$(store_of a)/replfs.conf"
    run -1 on a start
    [[ $output =~ replfs.conf:[0-9]+.*hartbeat ]]
    prints 250ms running heartbeat
    on a stop
    run -1 on a start
    [[ $output =~ replfs.conf:[0-9]+.*hartbeat ]]
}

@test "a relative path is saved as an absolute one" {
    cd "$SANDBOX"
    openssl req -x509 -newkey ed25519 -nodes -subj /CN=test -keyout key.pem -out cert.pem
    on a start --syslog no
    on a start --api-listen "127.0.0.1:$(free_port)" --api-cert cert.pem --api-key key.pem
    cd /
    prints "$SANDBOX/cert.pem" node_setting a api-cert
}

@test "a path with a percent sign survives later changes" {
    local folder=$SANDBOX/100%
    mkdir "$folder"
    openssl req -x509 -newkey ed25519 -nodes -subj /CN=test -keyout "$folder/key" -out "$folder/cert"
    node_start a --api-listen "127.0.0.1:$(free_port)" --api-cert "$folder/cert" --api-key "$folder/key"
    on a start --ack-timeout 9s
    prints "$SANDBOX/100%25/cert" running api-cert
}

@test "settings that do not fit together are wrong usage, whether or not a daemon runs" {
    run -2 on a start --heartbeat 10s
    says "must be longer than heartbeat"
    on a start --syslog no
    run -2 on a start --heartbeat 10s
}

@test "root changes no setting in another user's store" {
    local saved
    on a start --syslog no
    saved=$(<"$(store_of a)/replfs.conf")
    chown nobody "$(store_of a)/identity"
    on a start
    run -1 on a start --keep-all
    says "belongs to another user"
    run -1 on a start --ack-timeout 9s
    prints "$saved" cat "$(store_of a)/replfs.conf"
    prints 5s running ack-timeout
}

@test "a daemon in the foreground keeps its flags, and is never replaced" {
    node_start a --ack-timeout 9s
    on a start --heartbeat 300ms
    prints 9s running ack-timeout
    prints 300ms running heartbeat
    run -1 on a start --keep-all
    says "restart it there"
    not node_ended a
}

@test "a second daemon on a store is refused, and the first goes on" {
    node_start a
    run -1 timeout 20 replfsd -s "$(store_of a)"
    says "already runs"
    on a status
}

@test "replfsd is found beside replfs or on the PATH" {
    mkdir "$SANDBOX/alone" "$SANDBOX/elsewhere"
    cp "$REPLFS_BUILD/replfs" "$SANDBOX/alone"
    ln -s "$REPLFS_BUILD/replfsd" "$SANDBOX/elsewhere"
    PATH=/nonexistent "$REPLFS_BUILD/replfs" -s "$(store_of a)" start --syslog no
    on a stop
    PATH=$SANDBOX/elsewhere "$SANDBOX/alone/replfs" -s "$(store_of a)" start
    on a status
}

@test "a store whose path is too long for a socket works, whatever proxy is set" {
    local store
    store=$SANDBOX/$(printf 'long%.0s' {1..40})/a.store
    replfs -s "$store" start --syslog no
    http_proxy=http://127.0.0.1:$(free_port) replfs -s "$store" create door
    replfs -s "$store" stop
}
