#!/usr/bin/env bats
# export, import and verify --file.
# check: command

load lib

setup_file() {
    sandbox_open
    # Node b reads through a, however slow that is.
    node_configure b suspect-after=60s dead-after=120s ack-timeout=30s
    cluster_start a b
    on a create door replicas=1
    seq 1000 >>"$(mount_of a)/door/events"
    head -c 5M /dev/urandom >"$SANDBOX/frame"
    # Exactly two records, where a slow cp would make more.
    api a "/v1/logs/door/records?file=frame" --fail --data-binary "@$SANDBOX/frame"
    mkdir "$(mount_of a)/door/checkpoints/monday"
    on a export door >"$SANDBOX/door.bundle"
}

# An auditor has no store.
audit() { replfs -s "$SANDBOX/nowhere" verify --file "$@"; }
audited() { audit "$1" --json | jq -c "$2"; }
id_of() { sed -n 's/^id: //p' "$(mount_of a)/$1/status"; }

@test "an auditor checks a bundle against the log's id alone" {
    audit "$SANDBOX/door.bundle" --id "$(id_of door)"
    prints '["door",1002,[{"first":1,"last":1002}],[]]' \
        audited "$SANDBOX/door.bundle" '[.name, .records, .ranges, .holes]'
    run -1 audit "$SANDBOX/door.bundle" --id "$(id_of door | rev)"
    not test -e "$SANDBOX/nowhere"
}

@test "a bundle that is damaged, cut short or no bundle is refused by verify and import" {
    cp "$SANDBOX/door.bundle" "$SANDBOX/bad"
    "$TOP/tests/system/tools/flip.py" "$SANDBOX/bad" holding "$SANDBOX/frame"
    run -1 audit "$SANDBOX/bad"
    says damaged
    run -1 on b import <"$SANDBOX/bad"
    says damaged
    head -c -36 "$SANDBOX/door.bundle" >"$SANDBOX/bad"
    run -1 audit "$SANDBOX/bad"
    says "cut short"
    run -1 on b import <"$SANDBOX/bad"
    says "cut short"
    run -1 audit "$SANDBOX/frame"
    says "not a bundle"
}

@test "a node that is no holder exports the same bundle" {
    eventually test -d "$(mount_of b)/door"
    prints a on b where door
    on b export door | cmp - "$SANDBOX/door.bundle"
}

@test "a fresh store imports a bundle, twice if need be, and shows the same log" {
    node_up fresh
    on fresh import <"$SANDBOX/door.bundle"
    on fresh import <"$SANDBOX/door.bundle"
    cmp "$SANDBOX/frame" "$(mount_of fresh)/door/frame"
    prints "$(seq 1000)" cat "$(mount_of fresh)/door/checkpoints/monday/events"
    on fresh verify
    run ! tee -a "$(mount_of fresh)/door/events" <<<forged
    says "Read-only"

    on a key export door | on fresh key import
    echo 1001 >>"$(mount_of fresh)/door/events"
    prints "$(seq 1001)" cat "$(mount_of fresh)/door/events"
    node_stop fresh
}

@test "the bundle of an encrypted log verifies without the key and holds no plaintext" {
    on a create vault encrypt=yes
    echo "the combination" >>"$(mount_of a)/vault/secret-name"
    on a export vault >"$SANDBOX/vault.bundle"
    prints '[true,1]' audited "$SANDBOX/vault.bundle" '[.encrypted, .records]'
    not grep -qa -e combination -e secret-name "$SANDBOX/vault.bundle"
}

@test "an import does not revive a destroyed log" {
    on a create gone
    echo line >>"$(mount_of a)/gone/events"
    on a export gone >"$SANDBOX/gone.bundle"
    on a destroy gone --yes
    run -1 on a import <"$SANDBOX/gone.bundle"
    says destroyed
    not test -e "$(mount_of a)/gone"
}
