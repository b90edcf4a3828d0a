# shellcheck shell=bash
# What the tests of queues share. $NAME is the queue.

count_in() { timeout 60 find "$1" -mindepth 1 -printf . | wc -c; }
sizes_in() { timeout 60 find "$1" -mindepth 1 -printf '%s\n' | sort -n; }

# total_of KEY NODE...: the sum of a line of the status file.
total_of() {
    local node files=()
    for node in "${@:2}"; do files+=("$SANDBOX/$node.mnt/$NAME/status"); done
    # shellcheck disable=SC2016 # for awk
    timeout 60 awk -v key="$1:" '$1 == key { total += $2 } END { print total + 0 }' "${files[@]}"
}

# known_on NODE...: each has heard of the queue.
known_on() {
    local node
    for node; do [[ -d $SANDBOX/$node.mnt/$NAME ]] || return; done
}

ready_on() { timeout 60 ls "$(mount_of "$1")/$NAME/ready"; }
