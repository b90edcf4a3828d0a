# shellcheck shell=bash
# What the tests of queues share. $NAME is the queue.

count_in() { timeout 60 find "$1" -mindepth 1 -printf . | wc -c; }
sizes_in() { timeout 60 find "$1" -mindepth 1 -printf '%s\n' | sort -n; }

# total_of KEY NODE...: the sum of a line of the status file.
total_of() {
    local node total=0 value
    for node in "${@:2}"; do
        value=$(timeout 60 sed -n "s/^$1: //p" "$(mount_of "$node")/$NAME/status") || return
        total=$((total + value))
    done
    echo "$total"
}

ready_on() { timeout 60 ls "$(mount_of "$1")/$NAME/ready"; }
