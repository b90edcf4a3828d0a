#!/usr/bin/env bats
# What a released version stored must open, whole, in this one: see tests/fixtures/README.md.

load lib

FIXTURES=$TOP/tests/fixtures

setup() {
    test_begin
    tar -C "$SANDBOX" --no-same-owner -xzf "$FIXTURES/version-1.tar.gz"
    node_configure old listen=none
    node_up old
    TREE=$(mount_of old)
}

@test "a version 1 store shows every byte that it held, and verifies" {
    (cd "$TREE" && timeout 60 sha256sum --quiet --strict --check "$SANDBOX/contents.sha256")
    prints "$(<"$SANDBOX/listing")" sh -c "cd '$TREE' && timeout 60 find . -type f | LC_ALL=C sort"
    grep -qx "branches: 2" "$TREE/door/status"
    grep -qx "encrypt: yes" "$TREE/vault/status"
    grep -qx "retain-bytes: 8K" "$TREE/trimmed/status"
    prints "$(<"$SANDBOX/address")" getfattr --absolute-names --only-values -n user.replfs.address "$TREE/door/records/1"
    on old verify
}

@test "a version 1 store takes new records, keys and messages, and delivers its old ones" {
    echo later >>"$TREE/door/events.log"
    prints later cat "$TREE/door/latest"
    grep -qx "branches: 2" "$TREE/door/status"
    echo later >>"$TREE/vault/notes"
    prints $'a secret\nlater' cat "$TREE/vault/notes"
    echo bread >>"$TREE/carts.kv/alice"
    prints $'milk\nbread' cat "$TREE/carts.kv/alice"
    echo third >"$TREE/sms.queue/in/message"
    eventually prints $'first\nsecond\nthird' sh -c "cat '$TREE'/sms.queue/ready/* | sort"
    rm "$TREE"/sms.queue/ready/*
    on old verify
}

@test "version 1 bundles and keys restore into a new store" {
    node_up new
    for bundle in "$SANDBOX"/*.bundle; do
        replfs verify --file "$bundle"
        on new import <"$bundle"
    done
    on new key import <"$SANDBOX/vault.key"
    for file in door/stream vault/notes carts.kv/alice; do cmp "$TREE/$file" "$(mount_of new)/$file"; done
}
