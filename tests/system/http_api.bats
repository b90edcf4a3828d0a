#!/usr/bin/env bats
# The routes for logs, and tokens, as curl sees them on api-listen.

load lib

setup_file() {
    local node seed
    sandbox_open
    for node in a b; do
        node_configure "$node" "api-listen=127.0.0.1:$(free_port)" \
            suspect-after=60s dead-after=120s ack-timeout=30s
    done
    cluster_start a b
    export A_URL B_URL A_PEER_URL
    A_URL=https://$(node_setting a api-listen)
    B_URL=https://$(node_setting b api-listen)
    A_PEER_URL=https://$(node_setting a listen)
    read -r _ _ seed _ <"$(store_of b)/identity"
    "$TOP/tests/system/tools/wire.py" key "$seed" "$SANDBOX/member.pem"
}

# use_log NAME [SETTING]...: makes $LOG, with a token of each kind.
use_log() {
    LOG=$1
    on a create "$@"
    WRITE=$(on a token create "$LOG" write)
    READ=$(on a token create "$LOG" read)
    on a sync
}

setup() {
    test_begin
    use_log "log$BATS_TEST_NUMBER"
}

# Sets $CURL to the command for `NODE TOKEN PATH`. A path without a first slash is inside the log.
curl_for() {
    local url=${1^^}_URL path=$3
    [[ $path == /* ]] || path=/v1/logs/$LOG/$path
    CURL=(curl -sSN --noproxy '*' --max-time 60 --cacert "$(store_of "$1")/api.crt"
        -H "Authorization: Bearer $2" "${!url}$path")
}

# https NODE TOKEN PATH [CURL OPTION]...
https() { curl_for "$@" && "${CURL[@]}" "${@:4}"; }

# refused STATUS TEXT NODE TOKEN PATH [CURL OPTION]...: the answer is that error, as JSON.
refused() {
    prints "$1" https "${@:3}" -o "$SANDBOX/answer" -w '%{http_code}' || return
    jq -e --arg text "$2" '(.error | contains($text)) and (.code | startswith("E"))' \
        "$SANDBOX/answer" || fail "$(<"$SANDBOX/answer")"
}

post() { https a "$WRITE" "records?$1" --fail-with-body --data-binary "${@:2}"; }

# follow NAME NODE TOKEN QUERY: streams into $SANDBOX/NAME.out.
follow() { curl_for "$2" "$3" "follow?$4" && spawn "$1" "${CURL[@]}" --no-show-error; }

numbers_in() { jq -j 'select(.number) | "\(.number) "' "$SANDBOX/$1.out"; }

hex() { od -An -v -tx1 | tr -d ' \n'; }
unhex() { basenc --base16 --decode <<<"${1^^}"; }
sized() { printf '%02x%s' "${#1}" "$(printf %s "$1" | hex)"; }

# derive KEY PURPOSE BYTES, in hex: D of docs/formats/log.md.
derive() {
    { printf '%s\0' "$2" && unhex "$3"; } | openssl dgst -sha256 -binary |
        openssl dgst -sha256 -mac HMAC -macopt "hexkey:$1" -binary | hex
}

# key_of [--read-only]: the secret of $LOG, in hex.
key_of() { on a key export "$LOG" "$@" | sed -E 's/.*(.{64}).{8}$/\1/'; }

# grant TOKEN RIGHT [READING KEY] [SIGNING KEY]: member b offers node a an entry of its own making
# for $LOG. Without keys, its seals are zeros.
grant() {
    local id secret proof value key
    IFS=. read -r _ id secret <<<"$1"
    proof=$(derive "$secret" 'replfs token 1' "$id")
    value=010$2$proof$(sed -n 's/^id: //p' "$(mount_of a)/$LOG/status")$(printf '%016d' 0)$(sized "$LOG")
    for key in "${3-}" "${4-}"; do
        value+=$([[ $key ]] && derive "$key" 'replfs seal 1' "${id}0$2$proof" || printf '%064d' 0)
    done
    GRANT_VERSION=$((${GRANT_VERSION:-10} + 1))
    # The value has 128 to 255 bytes, so its size is that byte and a 1.
    unhex "$(sized "token/$id")$(printf '%02x%02x01' "$GRANT_VERSION" $((${#value} / 2)))$value" |
        curl -sS --fail-with-body --noproxy '*' --max-time 60 --insecure --cert "$SANDBOX/member.pem" \
            --data-binary @- "$A_PEER_URL/peer/v1/registry-offer"
}

own_token() { echo "rft1.$(openssl rand -hex 8).$(openssl rand -hex 32)"; }

@test "a camera appends a picture with curl, and a reader gets it by address from another node" {
    local address
    head -c 100000 /dev/urandom >"$SANDBOX/frame"
    address=$(post 'file=day%201/frame%25.jpg&acks=all' "@$SANDBOX/frame" | jq -r .address)
    [[ $address =~ ^0*1-[0-9a-f]{64}$ ]]
    https b "$READ" "records/$address" -D "$SANDBOX/headers" | cmp - "$SANDBOX/frame"
    grep -q "^Replfs-Address: $address" "$SANDBOX/headers"
    grep -q "^Replfs-File: day 1/frame%25.jpg" "$SANDBOX/headers"
    https a "$WRITE" records/1 | cmp - "$SANDBOX/frame"
    cmp "$(mount_of b)/$LOG/day 1/frame%.jpg" "$SANDBOX/frame"
    cmp "$(mount_of b)/$LOG/records/$address" "$SANDBOX/frame"
}

@test "lines=1 makes a record of each line, and a large body is cut into records" {
    post 'file=f&lines=1' $'one\r\ntwo\nthree' | jq -e '.count == 3 and .number == 3'
    prints three https a "$READ" records/3
    head -c 9M /dev/zero >"$SANDBOX/large"
    post file=large "@$SANDBOX/large" | jq -e '.count == 3 and .number == 6'
    cmp "$SANDBOX/large" "$(mount_of a)/$LOG/large"
}

@test "a request that is sent again with its Idempotency-Key appends nothing" {
    local first
    first=$(post file=f once -H 'Idempotency-Key: k1' | jq -r .address)
    post file=f other
    post file=f once -H 'Idempotency-Key: k1' | jq -e ".repeated and .address == \"$first\""
    refused 409 "" a "$WRITE" records?file=f -d changed -H 'Idempotency-Key: k1'
    prints onceother cat "$(mount_of a)/$LOG/f"
}

@test "a bad request gets an error that names the cause, and appends nothing" {
    refused 400 "?file=" a "$WRITE" records -d x
    refused 400 empty a "$WRITE" records?file=f -d ''
    refused 400 acks a "$WRITE" 'records?file=f&acks=0' -d x
    refused 400 lines a "$WRITE" 'records?file=f&lines=maybe' -d x
    refused 400 ".." a "$WRITE" 'records?file=../f' -d x
    refused 400 Idempotency-Key a "$WRITE" records?file=f -d x -H "Idempotency-Key: $(seq -s. 99)"
    refused 403 "" a "$WRITE" records?file=status -d x
    refused 409 writ b "$WRITE" records?file=f -d x
    refused 400 address a "$READ" records/first
    refused 404 "" a "$READ" records/1
    refused 400 last a "$READ" heads?last=10001
    refused 400 reads a "$READ" heads?reads=some
    refused 400 from a "$READ" follow?from=-1
    refused 400 format a "$READ" follow?format=xml
    head -c 17M /dev/zero >"$SANDBOX/huge"
    refused 413 "" a "$WRITE" records?file=f --data-binary "@$SANDBOX/huge"
    prints "" cat "$(mount_of a)/$LOG/stream"
    [[ ! -e $(mount_of a)/$LOG/f ]]
}

@test "a wrong token gets 401, and one for another log or for reading 403" {
    local forged=${WRITE%.*}.${READ##*.}
    on a create "$LOG-other"
    refused 401 Bearer a "" heads
    refused 401 Bearer a "${WRITE%?}" heads
    refused 401 "not one of this cluster" a "$forged" heads
    refused 401 "" a "$forged" /v1/status
    refused 403 "only read" a "$READ" records?file=f -d x
    refused 403 "is for '$LOG'" a "$WRITE" "/v1/logs/$LOG-other/records?file=f" -d x
    refused 403 "is for '$LOG'" a "$WRITE" /v1/logs/absent/heads
    https a "  $READ " heads --fail
    https a "" /healthz --fail
}

@test "a member without a log's key cannot give itself a token that writes it" {
    local own
    own=$(own_token)
    run -1 on b token create "$LOG" write
    says "on its writer, node a"
    eventually https a "$(on b token create "$LOG" read)" heads --fail
    grant "$own" 2
    https a "$own" heads --fail
    refused 401 "not made with the key" a "$own" records?file=f -d x
    grant "$READ" 2
    refused 401 "not made with the key" a "$READ" records?file=f -d x
    prints "" cat "$(mount_of a)/$LOG/stream"
    grant "$own" 2 "" "$(key_of)"
    https a "$own" records?file=f -d x --fail
}

@test "a member without a log's key cannot give itself a token that decrypts it" {
    local own path
    own=$(own_token)
    use_log "$LOG-vault" encrypt=yes
    post file=f secret
    on a sync
    run -1 on b token create "$LOG" read
    says "on its writer, node a"
    grant "$own" 1
    for path in records/1 heads follow?from=1; do
        refused 401 "not made with the key" a "$own" "$path"
    done
    prints secret https a "$READ" records/1
    refused 403 "no key for reading" b "$READ" records/1
    https b "$READ" /v1/status | jq -e --arg name "$LOG" '[.logs[].name] == [$name]'

    # The reading key checks tokens of both kinds, and makes none that writes.
    on a key export "$LOG" --read-only | on b key import
    prints secret https b "$READ" records/1
    prints secret https b "$WRITE" records/1
    eventually prints secret https a "$(on b token create "$LOG" read)" records/1
    run -1 on b token create "$LOG" write
    grant "$own" 2 "$(key_of --read-only)" "$(key_of --read-only)"
    prints secret https a "$own" records/1
    refused 401 "not made with the key" a "$own" records?file=f -d x
}

@test "a member cannot bring a revoked token back with its sealed entry" {
    grant "$WRITE" 2 "" "$(key_of)"
    post file=f before
    on a token revoke "$WRITE"
    GRANT_VERSION=100 grant "$WRITE" 2 "" "$(key_of)"
    refused 401 revoked a "$WRITE" records?file=f -d x
    on a token list --json | jq -e --arg id "$(cut -d. -f2 <<<"$WRITE")" 'all(.id != $id)'
}

@test "no token reaches the routes of the command" {
    local path
    for path in tokens peers daemon "logs/$LOG/key" "directories/$LOG"; do
        [[ $(https a "$WRITE" "/v1/admin/$path" -o /dev/null -w '%{http_code}') == 40[34] ]]
    done
    [[ $(https a "$WRITE" /v1/admin/stop -d '' -o /dev/null -w '%{http_code}') == 40[34] ]]
}

@test "a token does not cover a later log of the same name" {
    on a destroy "$LOG" --yes
    refused 404 "$LOG" a "$READ" heads
    on a create "$LOG"
    refused 403 "another directory" a "$READ" heads
}

@test "a revoked token gets 401 on every node, and its live stream ends" {
    local id
    id=$(cut -d. -f2 <<<"$READ")
    post file=f before
    follow revoked b "$READ" from=1
    follow spared b "$WRITE" from=1
    eventually prints "1 " numbers_in revoked
    on b token list | grep -E "^$id +read .* $LOG$"
    on a token revoke "$id"
    eventually process_ended "$(spawned_pid revoked)"
    tail -n 1 "$SANDBOX/revoked.out" | jq -e '.code == "EKEYREJECTED"'
    refused 401 revoked a "$READ" heads
    refused 401 revoked b "$READ" heads
    post file=f after
    eventually prints "1 2 " numbers_in spared
    on b token revoke - <<<" $WRITE"
    eventually refused 401 revoked a "$WRITE" heads
    on a token list --json | jq -e --arg name "$LOG" 'all(.name != $name)'
    run -1 on a token revoke 0123456789abcdef
}

@test "a token's secret is in no store, log or report" {
    https b "$WRITE" heads --fail
    on a status --json >"$SANDBOX/report"
    on a token list --json >>"$SANDBOX/report"
    run -1 grep -rlF "${WRITE##*.}" "$SANDBOX"/{a,b}.{store,log} "$SANDBOX/report"
}

@test "status shows a token's bearer that token's log alone" {
    on a create "$LOG-private"
    https b "$READ" /v1/status | jq -e --arg name "$LOG" \
        '[.logs[].name] == [$name] and (keys - ["id", "name", "logs", "kv", "queues"] == [])'
    api a /v1/status | jq -e '(.logs | length) > 1 and (.peers | length) == 2'
}

@test "heads gives the last records, oldest first, with binary bodies in base64" {
    post 'file=f&lines=1' $'1\n2\ngrüß\n'
    printf 'a\0b' | post file=nul @-
    printf '\xff' | post 'file=odd%FF' @-
    https b "$READ" 'heads?last=3&reads=all' | jq -e '.heads | length == 1 and (.[0] |
        .main and .address == .records[2].address and
        .records[1].predecessor == .records[0].address and
        [.records[] | [.number, .file, .body, .body_base64]] ==
        [[3, "f", "grüß\n", null], [4, "nul", null, "YQBi"], [5, "odd%FF", null, "/w=="]])'
    https a "$READ" heads | jq -e '[.heads[0].records[].number] == [5]'
    https a "$READ" heads?last=99 | jq -e '[.heads[0].records[].number] == [1, 2, 3, 4, 5]'
}

@test "follow streams each record once, and resumes on another node from a number" {
    seq 3 >>"$(mount_of a)/$LOG/f"
    follow first a "$READ" from=0
    follow raw b "$READ" 'from=2&format=raw'
    eventually prints "1 2 3 " numbers_in first
    printf '\0\xff' >"$(mount_of a)/$LOG/binary"
    eventually prints "1 2 3 4 " numbers_in first
    tail -n 1 "$SANDBOX/first.out" | jq -e '.file == "binary" and .body_base64 == "AP8="'
    spawned_stop first
    echo 5 >>"$(mount_of a)/$LOG/f"
    follow second b "$READ" from=5
    echo 6 >>"$(mount_of a)/$LOG/f"
    eventually prints "5 6 " numbers_in second
    printf '2\n3\n\0\xff5\n6\n' >"$SANDBOX/bodies"
    eventually cmp "$SANDBOX/raw.out" "$SANDBOX/bodies"
    on a destroy "$LOG" --yes
    eventually process_ended "$(spawned_pid second)"
    tail -n 1 "$SANDBOX/second.out" | jq -e '.code == "ENOENT"'
}

@test "a node that holds no copy serves records, heads and a stream from the holder" {
    use_log "$LOG-lone" replicas=1
    seq 3 >>"$(mount_of a)/$LOG/f"
    on a sync
    prints 2 https b "$READ" records/2
    https b "$READ" heads?last=2 | jq -e '[.heads[].records[].body] == ["2\n", "3\n"]'
    follow remote b "$READ" from=2
    echo 4 >>"$(mount_of a)/$LOG/g"
    eventually prints "2 3 4 " numbers_in remote
    prints "f f g " jq -j '.file + " "' "$SANDBOX/remote.out"
}

@test "a follower that stops reading holds nobody up, and loses nothing" {
    on a set "$LOG" replicas=1
    echo first >>"$(mount_of a)/$LOG/f"
    follow slow a "$READ" 'from=1&format=raw'
    eventually prints first cat "$SANDBOX/slow.out"
    kill -STOP "$(spawned_pid slow)"
    dd if=/dev/urandom of="$(mount_of a)/$LOG/noise" bs=1M count=24 iflag=fullblock status=none
    https a "$READ" heads?last=0 --fail
    kill -CONT "$(spawned_pid slow)"
    eventually prints $((6 + (24 << 20))) stat -c %s "$SANDBOX/slow.out"
    cmp "$SANDBOX/slow.out" "$(mount_of a)/$LOG/stream"
    refused 413 "lower 'last'" a "$READ" heads?last=99
}

@test "an Idempotency-Key outlives a restart, and a stop ends the streams" {
    post file=f once -H 'Idempotency-Key: k2'
    follow cut a "$READ" from=1
    eventually prints "1 " numbers_in cut
    node_stop a
    eventually process_ended "$(spawned_pid cut)"
    node_up a
    post file=f once -H 'Idempotency-Key: k2' | jq -e '.repeated and .number == 1'
}
