#!/usr/bin/env bats
# The servers for clients, apart from their routes: TLS, refusals, /healthz and /metrics.

load lib

https() { curl -sS --noproxy '*' --max-time 60 --cacert "$(store_of a)/api.crt" "https://localhost:$PORT$1" "${@:2}"; }
status_of() { "$@" --output "$SANDBOX/body" --write-out '%{http_code}'; }
code() { jq -r .code "$SANDBOX/body"; }
metric() { api a /metrics | awk -v name="$1" '$1 == name { print $2 }'; }

setup_file() {
    sandbox_open
    PORT=$(free_port)
    node_configure a "api-listen=localhost:$PORT"
    cluster_start a b
    on a create door
    TOKEN="Authorization: Bearer $(on a token create door write)"
    export PORT TOKEN
}

@test "api.crt verifies the node by name and by number, also after a restart" {
    cp "$(store_of a)/api.crt" "$SANDBOX/kept.crt"
    node_stop a
    node_up a
    prints ok https /healthz
    prints ok curl -sS --noproxy '*' --cacert "$SANDBOX/kept.crt" "https://127.0.0.1:$PORT/healthz"
    openssl s_client -connect "127.0.0.1:$PORT" -CAfile "$SANDBOX/kept.crt" -x509_strict \
        -verify_return_error </dev/null
    run ! curl -sS --noproxy '*' "http://127.0.0.1:$PORT/healthz"
}

@test "a certificate of one's own is served, and a key that does not fit it is refused, also on SIGHUP" {
    local port name
    for name in own other; do
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
            -keyout "$SANDBOX/$name.key" -out "$SANDBOX/$name.crt" 2>/dev/null
    done
    port=$(free_port)
    node_configure c "api-listen=127.0.0.1:$port" "api-cert=$SANDBOX/own.crt" "api-key=$SANDBOX/own.key"
    run -1 timeout 30 replfsd -s "$(store_of c)" --api-key "$SANDBOX/other.key"
    says "api-key must be the key of api-cert"
    run -1 timeout 30 replfsd -s "$(store_of c)" --api-cert "$SANDBOX/absent"
    says "absent: No such file or directory"
    node_start c
    prints ok curl -sS --noproxy '*' --cacert "$SANDBOX/own.crt" "https://localhost:$port/healthz"
    cp "$SANDBOX/other.key" "$SANDBOX/own.key"
    node_signal c HUP
    eventually grep -q "the settings stay as they were" "$(log_of c)"
    prints ok curl -sS --noproxy '*' --cacert "$SANDBOX/own.crt" "https://localhost:$port/healthz"
    node_stop c
}

@test "without a token only /healthz answers, and no token reaches the socket's routes" {
    prints 401 status_of https /metrics
    prints 401 status_of https /v1/status --header "Authorization: Basic eDp5"
    prints 200 status_of https /metrics --header "$TOKEN"
    prints 403 status_of https /v1/admin/stop --header "$TOKEN" --request POST
    node_answers a
}

@test "a large body is taken with a token, gets 401 without, and 413 past the limit" {
    head -c 3000000 /dev/urandom >"$SANDBOX/frame"
    post() { status_of https "/v1/logs/door/records?file=frame" --data-binary "@$SANDBOX/frame" "$@"; }
    prints 401 post --header "Authorization: Bearer wrong"
    prints EKEYREJECTED code
    [[ $(post --header "$TOKEN") == 20? ]]
    cmp "$SANDBOX/frame" "$(mount_of a)/door/frame"
    truncate -s 17M "$SANDBOX/frame"
    prints 413 post --header "$TOKEN" --header Expect:
    prints EMSGSIZE code
    prints 413 status_of api a "/v1/logs/door/records?file=frame" --data-binary "@$SANDBOX/frame"
    prints EMSGSIZE code
}

@test "a wrong path, method or escape gets JSON that names it" {
    prints 404 status_of api a /v1/nothing
    prints ENOENT code
    prints 405 status_of api a /healthz --request PATCH
    grep -q "takes only GET" "$SANDBOX/body"
    prints 400 status_of api a "/v1/logs/a%00b/heads"
    prints 400 status_of api a "/v1/logs/door/heads?last=%zz"
    prints EINVAL code
    run -0 api a /healthz --head
    says "Content-Length: 3"
}

@test "/metrics passes promtool with odd names, and follows lag, commits, queues and peers" {
    local commits name manual samples
    mkdir "$(mount_of a)/"$'a "b"\\\n\xff' "$(mount_of a)/jobs.queue" "$(mount_of a)/settings.kv"
    eventually all_active a b
    on a sync
    echo job >"$(mount_of a)/jobs.queue/in/one"
    eventually prints 1 metric 'replfs_queue_ready_messages{queue="jobs.queue"}'
    on a sync
    node_stop b
    commits=$(metric replfs_commit_duration_seconds_count)
    # Only a commit that somebody waits for is counted, and a close may come when it is over.
    dd of="$(mount_of a)/door/events" oflag=append,dsync conv=notrunc status=none <<<late
    (($(metric replfs_commit_duration_seconds_count) > commits))
    prints 1 metric 'replfs_log_lag_records{log="door"}'
    prints 1 metric 'replfs_log_branches{log="door"}'
    prints 0 metric 'replfs_log_holes{log="door"}'
    eventually prints 1 metric 'replfs_peer_state{peer="b",state="terminated"}'
    (($(metric replfs_gossip_overhead_bytes_total) > 0))
    api a /metrics | tee "$SANDBOX/metrics" | promtool check metrics
    manual=$(<"$TOP/docs/metrics.md")
    samples=$(<"$SANDBOX/metrics")
    while read -r name; do
        [[ $manual == *"\`${name#max_}\`"* ]] || fail "$name is not documented"
        [[ $samples == *$'\n'"replfs_$name"* ]] || fail "$name has no sample"
    done < <(sed -n 's/^# TYPE replfs_\([a-z_]*\) .*/\1/p' "$SANDBOX/metrics")
    node_up b
    eventually prints 0 metric replfs_max_log_lag_records
}

@test "a token's bearer sees the names of no other directory and of no peer" {
    on a create private
    run -0 https /metrics --header "$TOKEN"
    says 'log="door"'
    [[ $output != *private* && $output != *'peer="'* ]]
}

@test "the alert rules are valid, fire as described, and use only metrics that exist" {
    local name
    cd "$TOP/contrib/prometheus"
    promtool check rules replfs.rules.yml
    promtool test rules replfs.rules.test.yml
    api a /metrics >"$SANDBOX/metrics"
    while read -r name; do
        grep -q "^${name}[ {]" "$SANDBOX/metrics" || fail "no metric $name"
    done < <(grep -o 'replfs_[a-z_]*' replfs.rules.yml)
}
