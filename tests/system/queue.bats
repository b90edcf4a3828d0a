#!/usr/bin/env bats
# Queues through real mounts, the HTTP routes and `replfs forward`, while every node runs.
# check: concurrent
# shellcheck disable=SC2016 # commands for other shells
# check: command

load lib
load queue

setup_file() {
    sandbox_open
    API_PORT=$(free_port)
    export API_PORT
    for node in a b c; do node_configure "$node" suspect-after=60s dead-after=120s; done
    node_configure a "api-listen=127.0.0.1:$API_PORT"
    cluster_start a b c
}

setup() {
    NAME=q$BATS_TEST_NUMBER.queue
    Q=$(mount_of a)/$NAME
    WORK=$SANDBOX/work$BATS_TEST_NUMBER
    mkdir "$WORK" "$Q"
    eventually known_on b c
}

# standby_once NODE...: a copy is there already. A peer that was slow may keep a withdrawn one for a
# moment longer.
standby_once() { (($(total_of standby "$@") >= 1)) && eventually prints 1 total_of standby "$@"; }

only_id() { eventually prints 1 count_in "$Q/${1:-ready}" && ls "$Q/${1:-ready}"; }
wakes_of() { awk '/^voluntary/ { print $2 }' "/proc/$(spawned_pid "$1")/status"; }
asleep() { local before && before=$(wakes_of "$1") && sleep 1.2 && prints "$before" wakes_of "$1"; }

# bats test_tags=tsan
@test "a file is one message, on two nodes and shown on one, until rm" {
    [[ $(ls "$Q") == $'append\nclaimed\ndead\nin\nready\nstatus' ]]
    head -c 300000 /dev/urandom >"$WORK/body"
    cp "$WORK/body" "$Q/in/anything"
    standby_once a b c
    id=$(only_id)
    cmp "$WORK/body" "$Q/ready/$id"
    prints 300000 stat -c %s "$Q/ready/$id"
    prints '' find "$Q/in" "$(mount_of b)/$NAME/ready" "$(mount_of c)/$NAME/ready" -type f
    run -0 on a where "$NAME" "$id"
    [[ ${#lines[@]} == 2 && ${lines[0]} == a ]]
    run -0 on a verify "$NAME"
    rm "$Q/ready/$id"
    eventually prints 0 total_of bytes a b c
}

@test "shells and copying tools make one whole message each, also under one name" {
    echo tool >"$WORK/m"
    echo bash >"$Q/in/m"
    dash -c 'echo dash >"$1"' - "$Q/in/m"
    { echo block && /bin/echo child && echo end; } >"$Q/in/m"
    cp -a "$WORK/m" "$Q/in/"
    install -m 600 "$WORK/m" "$Q/in/"
    rsync -a "$WORK/m" "$Q/in/"
    python3 -c 'import shutil, sys; shutil.copy2(*sys.argv[1:])' "$WORK/m" "$Q/in/"
    python3 -c 'import sys
for _ in 1, 2:
    with open(sys.argv[1], "x") as file: file.write("tool\n")' "$Q/in/m"
    tar -C "$WORK" -c m | tar -C "$Q/in" -x
    mv "$WORK/m" "$Q/in/"
    : >"$Q/in/m"
    eventually prints 12 count_in "$Q/ready"
    prints $'0\n5\n5\n5\n5\n5\n5\n5\n5\n5\n5\n16' sizes_in "$Q/ready"
}

@test "a message stays hidden while its file is open, though it is on both nodes after a flush" {
    exec {fd}>"$Q/in/slow"
    echo first >&"$fd"
    standby_once b c
    prints 0 count_in "$Q/ready"
    echo second >&"$fd"
    prints 0 count_in "$Q/ready"
    exec {fd}>&-
    prints $'first\nsecond' cat "$Q/ready/$(only_id)"
    standby_once b c
}

@test "a dot-name waits for its rename, and leaves nothing if it is removed" {
    echo one >"$Q/in/.part"
    echo two >>"$Q/in/.part"
    echo never >"$Q/in/.other"
    prints $'.other\n.part' ls -A "$Q/in"
    prints 0 total_of bytes a b c
    rm "$Q/in/.other"
    mv "$Q/in/.part" "$Q/in/done"
    standby_once b c
    prints $'one\ntwo' cat "$Q/ready/$(only_id)"
    prints '' ls -A "$Q/in"
}

# bats test_tags=tsan
@test "append makes a message of each line, byte for byte, also from several writers" {
    printf 'crlf\r\n\n\0\377\nunfinished' >>"$Q/append"
    eventually prints $'1\n3\n6\n10' sizes_in "$Q/ready"
    rm "$Q"/ready/*
    seq 1 1000 | dd obs=777 of="$Q/append" status=none &
    seq 1001 2000 | dd obs=777 of="$Q/append" status=none
    wait $!
    prints 2000 count_in "$Q/ready"
    cat "$Q"/ready/* | sort -n | cmp - <(seq 2000)
}

# bats test_tags=tsan
@test "of several consumers exactly one gets each message" {
    seq 25 >>"$Q/append"
    local pids=() id
    for consumer in 1 2 3; do
        for id in "$Q"/ready/*; do
            mv "$id" "$Q/claimed/" 2>/dev/null || continue
            cat "$Q/claimed/${id##*/}" && rm "$Q/claimed/${id##*/}"
        done >"$WORK/got$consumer" &
        pids+=($!)
    done
    wait "${pids[@]}"
    sort -n "$WORK"/got* | cmp - <(seq 25)
}

# bats test_tags=tsan
@test "a lease ends, attempts run out, and a dead message can be tried again" {
    on a set "$NAME" lease=200ms max-attempts=2
    echo poison >"$Q/in/m"
    id=$(only_id)
    mv "$Q/ready/$id" "$Q/claimed/"
    only_id ready
    prints 1 getfattr --absolute-names --only-values -n user.replfs.attempts "$Q/ready/$id"
    on a set "$NAME" lease=1h
    mv "$Q/ready/$id" "$Q/claimed/"
    touch "$Q/claimed/$id"
    mv "$Q/claimed/$id" "$Q/ready/"
    prints poison cat "$Q/dead/$id"
    run on a status
    says "1 messages in dead/"
    mv "$Q/dead/$id" "$Q/ready/"
    prints 0 getfattr --absolute-names --only-values -n user.replfs.attempts "$Q/ready/$id"
}

@test "a message cannot be changed, renamed or made in ready/, and can go to another queue" {
    echo fixed >"$Q/in/m"
    id=$(only_id)
    run ! bash -c 'echo more >>"$1"' - "$Q/ready/$id"
    run ! truncate -s 0 "$Q/ready/$id"
    run ! mv "$Q/ready/$id" "$Q/claimed/other"
    run ! touch "$Q/ready/new"
    run ! mkdir "$Q/in/folder"
    run ! rmdir "$Q"
    prints fixed grep -rh fixed "$Q"
    mkdir "$(mount_of a)/next.queue"
    mv "$Q/ready/$id" "$(mount_of a)/next.queue/in/"
    prints 0 count_in "$Q/ready"
    eventually prints fixed grep -rh fixed "$(mount_of a)/next.queue"
}

@test "an oversized message and a full queue are refused, and leave no part behind" {
    run ! dd if=/dev/zero of="$Q/in/big" bs=1M count=5
    says "File too large"
    run ! dd if=/dev/zero of="$Q/append" bs=1M count=5
    says "File too large"
    run -0 api a "/v1/queues/$NAME/messages" -w '%{http_code}' --data-binary @<(head -c 4194305 /dev/zero)
    says "at most 4M" && says 413
    prints 0 total_of bytes a b c
    on a set "$NAME" max-messages=2
    seq 2 >>"$Q/append"
    run ! bash -c 'echo 3 >"$1"' - "$Q/in/m"
    says "No space left"
    run -0 api a "/v1/queues/$NAME/messages" -w '%{http_code}' -d 3
    says "is full" && says 507
    prints 2 count_in "$Q/ready"
}

@test "a token lets a client produce for its queue, and nothing else" {
    token=$(on a token create "$NAME" write)
    post() {
        curl -sS -k --noproxy '*' -o "$WORK/answer" -w '%{http_code}' -H "Authorization: Bearer $1" \
            --data-binary "$3" "https://127.0.0.1:$API_PORT/v1/queues/$2"
    }
    prints 200 post "$token" "$NAME/messages" $'one\nmessage'
    prints $'one\nmessage' cat "$Q/ready/$(jq -r .id "$WORK/answer")"
    prints 200 post "$token" "$NAME/messages?lines=1" $'two\nmessages\n'
    prints 2 jq .count "$WORK/answer"
    prints 401 post wrong "$NAME/messages" x
    prints 403 post "$(on a token create "$NAME" read)" "$NAME/messages" x
    prints 403 post "$token" "other.queue/messages" x
    prints 403 post "$token" "$NAME/claims" ''
    prints 3 count_in "$Q/ready"
}

@test "the consumer's routes refuse bad input, and also work without JSON" {
    echo kept >"$Q/in/m"
    id=$(only_id)
    status_of() { api a "/v1/queues/$1" -o /dev/null -w '%{http_code}' -d "${2:-}"; }
    prints 404 status_of "absent.queue/claims"
    prints 400 status_of "$NAME/claims?max=0"
    prints 400 status_of "$NAME/claims?wait=1d"
    prints 400 status_of "$NAME/acks" '{"ids": 1}'
    prints 400 status_of "$NAME/acks" "{\"ids\": [\"$id\", \"../x\"]}"
    prints 400 status_of "$NAME/releases" '{"messages": [7]}'
    prints 400 status_of "$NAME/acks?raw=1" "$id x"
    prints "$id 1 5"$'\nkept' api a "/v1/queues/$NAME/claims?raw=1" -d ''
    api a "/v1/queues/$NAME/acks?raw=1" -d "$id"$'\r\n' | jq -e '.found == 1'
    prints 0 total_of bytes a
}

# bats test_tags=tsan
@test "destroy removes a queue everywhere, and ends a forward that waits on it" {
    seq 10 >>"$(mount_of b)/$NAME/append"
    echo first >"$Q/in/m"
    spawn forward replfs -s "$(store_of a)" forward "$NAME" --exec cat
    eventually grep -q first "$SANDBOX/forward.out"
    on c destroy "$NAME" --yes
    eventually process_ended "$(spawned_pid forward)"
    spawned_stop forward
    grep -E 'was destroyed|no queue' "$SANDBOX/forward.out"
    eventually not test -e "$Q/status"
    eventually mkdir "$Q"
    eventually prints 0 total_of bytes a b c
}

@test "forward gives a command the body and the id, and no name or body becomes code" {
    name=$'$(touch pwned); `touch pwned` \'"%\n\xff.queue'
    cd "$WORK"
    mkdir "$(mount_of a)/$name" out
    printf '$(touch pwned)\0\377' >body
    cp body "$(mount_of a)/$name/in/\$(touch pwned)"
    id=$(Q=$(mount_of a)/$name only_id)
    on a forward "$name" --drain --exec 'cat >"out/$REPLFS_MESSAGE_ID"; printf %s "$REPLFS_QUEUE" >name'
    cmp body "out/$id"
    prints "$name" cat name
    prints $'body\nname\nout' ls
    prints 0 count_in "$(mount_of a)/$name/ready"
}

@test "forward runs several at a time, outlasts their leases, and lets them finish when stopped" {
    on a set "$NAME" lease=5s
    spawn forward replfs -s "$(store_of a)" forward "$NAME" --parallel 3 \
        --exec "cat >>$WORK/began; until [ -e $WORK/go ]; do sleep 0.2; done; sleep 5.2"
    seq 4 >>"$Q/append"
    eventually prints 3 grep -c . "$WORK/began"
    kill -TERM "$(spawned_pid forward)"
    touch "$WORK/go"
    eventually process_ended "$(spawned_pid forward)"
    spawned_stop forward
    prints '1 0 3 0' echo "$(total_of ready a) $(total_of claimed a) $(total_of acknowledged a) $(total_of failed a)"
}

@test "forward keeps its claim when the lease is lowered under it" {
    on a set "$NAME" lease=6s
    echo slow >"$Q/in/m"
    spawn forward replfs -s "$(store_of a)" forward "$NAME" --parallel 1 \
        --exec "touch $WORK/began; until [ -e $WORK/go ]; do sleep 0.2; done; sleep 2.5"
    eventually test -e "$WORK/began"
    on a set "$NAME" lease=1ms
    touch "$WORK/go"
    eventually prints 1 total_of acknowledged a
    spawned_stop forward
    prints 0 total_of failed a
}

@test "forward --drain lets its last push finish after one signal" {
    echo last >"$Q/in/m"
    only_id
    spawn forward replfs -s "$(store_of a)" forward "$NAME" --drain \
        --exec "cat >$WORK/body; until [ -e $WORK/go ]; do sleep 0.2; done"
    eventually prints last cat "$WORK/body"
    eventually asleep forward
    kill -TERM "$(spawned_pid forward)"
    touch "$WORK/go"
    eventually process_ended "$(spawned_pid forward)"
    spawned_stop forward
    prints '1 0' echo "$(total_of acknowledged a) $(total_of failed a)"
}

@test "forward backs off, ends a command that hangs, and never acknowledges a failure" {
    on a set "$NAME" max-attempts=3
    echo doomed >"$Q/in/m"
    spawn forward replfs -s "$(store_of a)" forward "$NAME" --backoff 100ms --timeout 4s \
        --exec "date +%s%3N >>$WORK/times; [ \$REPLFS_ATTEMPT != 3 ] || sleep 600; exit 7"
    prints doomed cat "$Q/dead/$(only_id dead)"
    spawned_stop forward
    mapfile -t times <"$WORK/times"
    ((${#times[@]} == 3 && times[1] - times[0] >= 100 && times[2] - times[1] >= 200))
    grep "attempt 1: the command exited with 7" "$SANDBOX/forward.out"
    grep "attempt 3: the command did not end in time" "$SANDBOX/forward.out"
}

@test "forward posts to a URL with the id as Idempotency-Key until it is accepted" {
    port=$(free_port)
    spawn server python3 "$TOP/tests/system/tools/queue_sink.py" "$port"
    eventually grep -q listening "$SANDBOX/server.out"
    printf 'hello' >"$Q/in/m"
    id=$(only_id)
    spawn forward env no_proxy='*' replfs -s "$(store_of a)" forward "$NAME" --backoff 10ms \
        --url "http://127.0.0.1:$port/sms" --header 'Content-Type: text/plain'
    eventually prints 0 total_of bytes a b c
    spawned_stop forward
    spawned_stop server
    prints "listening
503 /sms $id text/plain hello
302 /sms $id text/plain hello
204 /sms $id text/plain hello" cat "$SANDBOX/server.out"
}

@test "forward waits without waking, and says what is wrong with its arguments" {
    echo first >"$Q/in/m"
    spawn forward replfs -s "$(store_of a)" forward "$NAME" --exec cat
    eventually prints 0 total_of bytes a b c
    eventually asleep forward
    echo second >"$Q/in/m"
    eventually prints $'first\nsecond' cat "$SANDBOX/forward.out"
    spawned_stop forward

    run -2 on a forward "$NAME"
    says "either --exec CMD or --url URL"
    run -2 on a forward "$NAME" --exec ' '
    run -2 on a forward "$NAME" --url file:///x
    run -1 on a forward absent.queue --exec true
    says "there is no queue named absent.queue"
}
