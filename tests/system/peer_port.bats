#!/usr/bin/env bats
# The peers' port against strangers, and against a member that sends nonsense.

load lib

wire() { timeout 300 "$TOP/tests/system/tools/wire.py" "$@"; }

# post KEY PATH [CURL OPTION]...: prints the refusal's code, then the status.
post() {
    curl -sS --noproxy '*' --insecure --cert "$SANDBOX/$1.pem" --data-binary '' "${@:3}" \
        --write-out '%{http_code}' "https://127.0.0.1:$PORT$2"
}

stored() { (cd "$(mount_of a)" && timeout 60 cat door/events door/holes && ls -R . && on a peers --json | jq 'map(.id)'); }
peak_kib() { awk '$1 == "VmHWM:" { print $2 }' "/proc/$(node_pid a)/status"; }

setup_file() {
    local seed
    sandbox_open
    cluster_start a b
    mkdir "$(mount_of a)/door" "$(mount_of a)/jobs.queue"
    on a create settings.kv reads=1
    echo opened >>"$(mount_of a)/door/events"
    node_stop b
    # A sanitizer's shadow memory would not fit under any cap.
    sanitized || prlimit --pid "$(node_pid a)" --data=150000000
    read -r _ _ seed _ <"$(store_of b)/identity"
    wire key "$seed" "$SANDBOX/member.pem"
    wire key "$(printf '%064d' 7)" "$SANDBOX/stranger.pem"
    PORT=$(node_setting a listen | cut -d : -f 2)
    export PORT
    wire routes "$PORT" "$SANDBOX/member.pem" "$TOP/src" >"$SANDBOX/routes"
    stored >"$SANDBOX/before"
}

# Whatever a test sent, the daemon goes on and what it stores is the same.
teardown() {
    local verdict=0
    stored | diff "$SANDBOX/before" - || verdict=1
    test_end
    return "$verdict"
}

@test "plain text, old TLS, no certificate and a key of another kind get no answer" {
    run ! curl -sS --noproxy '*' --max-time 30 "http://127.0.0.1:$PORT/peer/v1/ping" -d ''
    run ! curl -sS --noproxy '*' --insecure "https://127.0.0.1:$PORT/peer/v1/ping" -d ''
    run ! post member /peer/v1/ping --tls-max 1.2
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=other \
        -keyout - -out - >"$SANDBOX/other.pem" 2>/dev/null
    run ! post other /peer/v1/ping
    run -0 post member /peer/v1/ping
}

@test "the node proves the key that is its id" {
    local proved
    proved=$(openssl s_client -connect "127.0.0.1:$PORT" -cert "$SANDBOX/member.pem" </dev/null 2>/dev/null |
        openssl x509 -pubkey -noout | openssl pkey -pubin -outform DER | tail -c 32 | od -An -v -tx1 | tr -d ' \n')
    prints "$proved" peer_field a a id
}

@test "a stranger is refused on every route" {
    mapfile -t routes < <(grep -vx join "$SANDBOX/routes")
    ((${#routes[@]} >= 8))
    run -0 wire garble "$PORT" "$SANDBOX/stranger.pem" 2 "${routes[@]}"
    [[ $output == "$(printf '%s EACCES EMSGSIZE\n' "${routes[@]}")" ]]
    run -0 wire garble "$PORT" "$SANDBOX/stranger.pem" "$(long 100 5000)" join
    [[ $output != *" ok"* ]]
}

# bats test_tags=plain
@test "malformed and oversized messages from a member are refused on every route" {
    local line
    mapfile -t routes <"$SANDBOX/routes"
    run -0 wire garble "$PORT" "$SANDBOX/member.pem" "$(long 30 2000)" "${routes[@]}"
    for line in "${lines[@]}"; do
        [[ $line == *" EMSGSIZE"* ]]
        [[ $line == *" EBADMSG"* || $line == *" EPROTONOSUPPORT"* ]] || fail "$line"
    done
    timeout 60 replfs -s "$(store_of a)" verify
}

@test "a newer protocol, an unknown route and a client's request each get their reason" {
    run -0 post member /peer/v2/ping
    says "version 1 of the peer protocol, not 2; upgrade it"
    says '"EPROTONOSUPPORT"'
    run -0 post member /peer/v1/teleport
    says '"ENOSYS"'
    run -0 post member /peer/v1/ping --request GET
    says '"EBADMSG"'
    run -0 post member /v1/admin/stop
    says "clients use api-listen"
}

# bats test_tags=plain
@test "crowds of large requests that never end stay under a memory cap" {
    prints 100 wire crowd "$PORT" "$SANDBOX/stranger.pem" 100 2000000
    prints 40 wire crowd "$PORT" "$SANDBOX/member.pem" 40 8000000
    node_answers a
    sanitized || (($(peak_kib) < 100 * 1024))
    run -0 post member /peer/v1/teleport --data-binary @<(head -c 8000000 /dev/zero)
    says '"ENOSYS"'
}
