#!/usr/bin/env bats
# Encrypted logs on replicas that cannot read them, and moving keys.

load lib

SECRET_NAME=salaries-of-the-board
SECRET_LINE="the safe opens with 31415926"

# start_vault NODE...
start_vault() {
    # Node a needs every peer for its acks, and to learn after a restart that it was replaced.
    node_configure a suspect-after=60s dead-after=120s ack-timeout=30s
    cluster_start "$@"
    on a create vault encrypt=yes acks=all
    mkdir "$(mount_of a)/vault/$SECRET_NAME.d"
    echo "$SECRET_LINE" >>"$(mount_of a)/vault/$SECRET_NAME.d/$SECRET_NAME"
}

secret_on() { timeout 20 cat "$(mount_of "$1")/vault/$SECRET_NAME.d/$SECRET_NAME"; }

@test "a replica without the key stores, verifies and gossips the log, and has no plaintext" {
    start_vault a b
    for path in "" /stream /latest /records/1; do
        run timeout 20 sh -c "ls -l '$(mount_of b)/vault$path' >/dev/null && cat '$(mount_of b)/vault$path'"
        says "Required key not available"
    done
    grep -qx "records: 1" "$(mount_of b)/vault/status"
    on b verify

    # The same search does find what a plain log holds.
    on a create plain acks=all
    echo "a plain sentence" >>"$(mount_of a)/plain/plain-name"
    grep -rqa "a plain sentence" "$(store_of b)"
    run -1 grep -rla -e "$SECRET_NAME" -e "$SECRET_LINE" "$(store_of b)" "$(log_of b)" -D skip
    python3 - "$SECRET_LINE" "$(store_of b)"/data/* <<'END'
import hashlib, pathlib, sys
body_hash = hashlib.sha256(sys.argv[1].encode() + b"\n").digest()
for path in sys.argv[2:]:
    assert body_hash not in pathlib.Path(path).read_bytes(), path
END

    node_stop a
    node_wipe a
    node_up a
    eventually prints "$SECRET_LINE" secret_on a
}

@test "a key for reading opens the log on another node, also after a restart, and cannot write" {
    start_vault a b
    on a key export vault --read-only | fold -w 40 | sed 's/$/\r/' | on b key import
    eventually prints "$SECRET_LINE" secret_on b
    echo more >>"$(mount_of a)/vault/later"
    eventually prints more cat "$(mount_of b)/vault/later"
    run sh -c "echo forged >>'$(mount_of b)/vault/later'"
    says "Read-only file system"
    run -1 on b key export vault
    says "no key for writing"

    node_stop b
    node_wipe b
    node_up b
    eventually prints "$SECRET_LINE" secret_on b
}

@test "a key for writing replaces a dead writer, which is read-only when it returns" {
    start_vault a b c
    on a key export vault >"$SANDBOX/key"
    node_kill a
    on b key import <"$SANDBOX/key"
    on b set vault acks=1
    echo "from b" >>"$(mount_of b)/vault/$SECRET_NAME.d/$SECRET_NAME"

    node_up a
    run sh -c "echo stale >>'$(mount_of a)/vault/late'"
    says "Read-only file system"
    eventually prints "$SECRET_LINE"$'\nfrom b' secret_on a
    grep -qx "branches: 1" "$(mount_of a)/vault/status"
    eventually grep -qx "writer: b" "$(mount_of c)/vault/status"
    run -1 grep -rlaF "$(cut -d - -f 5 "$SANDBOX/key" | cut -c 65-128)" "$SANDBOX"/*.log
}

@test "a mistyped, foreign or newer key is refused, and encryption cannot be switched later" {
    start_vault a b
    key=$(on a key export vault)
    run -1 on b key import <<<"${key%?}"
    says "cut short or mistyped"
    run -1 on b key import <<<"${key/key-1/key-2}"
    says "later release"
    run -1 on b key import <<<"hello"
    says "not a log's key"
    node_start stranger
    run -1 on stranger key import <<<"$key"
    says "does not know"
    run on a set vault encrypt=no
    [[ $status != 0 ]]
    grep -qx "encrypt: yes" "$(mount_of a)/vault/status"
}
