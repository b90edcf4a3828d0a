#!/usr/bin/env bats
# A key-value store on seven hosts: placement, partitions, and holders that die or lose their data.
# check: plain

load lib

NODES=(a b c d e f g)
KEYS=20

setup_file() {
    sandbox_open
    network_open "${NODES[@]}"
    for node in "${NODES[@]}"; do node_configure "$node" suspect-after=5s; done
    cluster_start "${NODES[@]}"
    mkdir "$(mount_of a)/carts.kv"
    for node in "${NODES[@]}"; do eventually test -d "$(mount_of "$node")/carts.kv"; done
}

at() { echo "$(mount_of "$1")/carts.kv/$2"; }
holders() { on a where carts.kv "$1" | sort; }
others() { printf '%s\n' "${NODES[@]}" | grep -vxF "$(holders "$1")"; }
counted() { on "$1" status --json | jq -c ".kv[0] | $2"; }
cannot_use() { prints false peer_field "$1" "$2" usable; }

# Each node has as many keys as `where` gives it, and none that it should not have.
each_key_on_its_three() {
    local key node holding
    local -A placed=()
    for key in "$(mount_of a)/carts.kv/"*; do
        mapfile -t holding < <(on a where carts.kv "${key##*/}")
        ((${#holding[@]} == 3)) || fail "the holders of $key are: ${holding[*]}" || return
        for node in "${holding[@]}"; do placed[$node]=$((${placed[$node]:-0} + 1)); done
    done
    for node in "${NODES[@]}"; do
        eventually prints "[${placed[$node]:-0},0]" counted "$node" '[.keys, .to_hand_over]' || return
    done
}

all_keys_read() {
    local keys
    mapfile -t keys < <(seq "$KEYS")
    prints "$(seq -f "$2 %g" "$KEYS")" env -C "$(at "$1" .)" cat "${keys[@]}"
}

write_keys() {
    local key
    for key in $(seq "$KEYS"); do echo "$2 $key" >"$(at "$1" "$key")" || return; done
}

@test "every key is on exactly three nodes and can be read from all seven" {
    write_keys a first
    each_key_on_its_three
    all_keys_read g first
    for node in "${NODES[@]}"; do prints "first 1" cat "$(at "$node" 1)"; done
}

@test "a cart written on both sides of a partition shows both versions, and one put resolves them" {
    mapfile -t holding < <(holders cart)
    mapfile -t rest < <(others cart)
    echo bread >"$(at a cart)"
    # The harder case: one side has no holder at all.
    network_partition "${holding[*]}" "${rest[*]}"
    for node in "${holding[@]}"; do eventually cannot_use "${rest[0]}" "$node"; done
    run ! cat "$(at "${rest[0]}" cart)"
    says "No route to host"
    echo milk >"$(at "${holding[0]}" cart)"
    echo eggs >"$(at "${rest[0]}" cart)"
    prints eggs cat "$(at "${rest[0]}" cart)"
    network_heal
    eventually all_active "${NODES[@]}"
    for node in "${NODES[@]}"; do
        eventually prints $'eggs\nmilk' sh -c "sort '$(at "$node" .conflicts/cart)'/*"
    done
    for node in "${NODES[@]}"; do prints eggs cat "$(at "$node" cart)"; done
    echo "milk eggs" >"$(at "${rest[1]}" cart)"
    for node in "${NODES[@]}"; do
        prints "milk eggs" cat "$(at "$node" cart)"
        prints "" ls "$(at "$node" .conflicts)"
    done
}

@test "a killed holder gets its writes back, and revives no key deleted meanwhile" {
    victim=$(holders cart | grep -vx a | head -n 1)
    echo last >"$(at a cart)"
    node_kill "$victim"
    write_keys a second
    rm "$(at a cart)"
    node_up "$victim"
    eventually all_active "${NODES[@]}"
    on "$victim" sync
    each_key_on_its_three
    on a set carts.kv reads=1
    eventually prints '"1"' counted "$victim" .settings.reads
    all_keys_read "$victim" second
    run ! cat "$(at "$victim" cart)"
    says "No such file"
}

@test "a wiped node and one with flipped bits serve no damage and refill" {
    write_keys a third
    on b sync
    node_stop b
    node_wipe b
    node_stop c
    for file in "$(store_of c)"/data/*.db; do
        size=$(stat -c %s "$file")
        for ((offset = 10000; offset < size; offset += 20480)); do
            printf rot | dd of="$file" bs=1 seek="$offset" conv=notrunc status=none
        done
    done
    node_up b
    node_up c
    eventually all_active "${NODES[@]}"
    run on c verify
    all_keys_read b third
    all_keys_read c third
    each_key_on_its_three
    eventually on c verify
}
