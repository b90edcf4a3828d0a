#!/usr/bin/env bats
# Key-value stores through the mount and over HTTP, on three nodes that all hold every key.

load lib

setup_file() {
    sandbox_open
    API_PORT=$(free_port)
    export API_PORT
    for node in a b c; do node_configure "$node" suspect-after=60s dead-after=120s; done
    node_configure a "api-listen=127.0.0.1:$API_PORT"
    cluster_start a b c
}

setup() {
    test_begin
    NAME=t$BATS_TEST_NUMBER.kv
    A=$(mount_of a)/$NAME B=$(mount_of b)/$NAME C=$(mount_of c)/$NAME
    mkdir "$A"
    eventually test -d "$B" -a -d "$C"
}

# code_of NODE KEY_AND_QUERY [CURL OPTION]...
code_of() { api "$1" "/v1/kv/$NAME/$2" -o /dev/null -w '%{http_code}' "${@:3}"; }

# field FILTER NODE KEY_AND_QUERY [CURL OPTION]...
field() { api "$2" "/v1/kv/$NAME/$3" "${@:4}" | jq -r "$1"; }

# sibling NODE KEY VALUE: a put that has seen nothing.
sibling() { prints 200 code_of "$1" "$2?context=none" -X PUT -d "$3"; }

counted() { on "$1" status --json | jq --arg name "$NAME" ".kv[] | select(.name == \$name).$2"; }

@test "echo, append, cp, mv, rm and ls work from any node" {
    echo milk >"$A/cart"
    prints milk cat "$B/cart"
    echo eggs >>"$B/cart"
    prints $'milk\neggs' cat "$C/cart"
    prints 10 stat -c %s "$A/cart"
    cp -p "$C/cart" "$C/copy"
    echo old >"$A/moved"
    mv "$A/copy" "$A/moved"
    prints $'cart\nmoved' ls "$B"
    cmp "$B/moved" "$C/cart"
    rm "$B/cart"
    run -1 cat "$A/cart"
    says "No such file"
    mv "$C/moved" "$SANDBOX/out"
    prints "" ls -A "$A"
    prints "" ls "$A/.conflicts"
    run ! mkdir "$A/folder"
}

@test "sed -i, vim, dd, truncate and rsync change a value and leave nothing behind" {
    echo "one apple" >"$A/list"
    sed -i s/apple/pear/ "$B/list"
    vim -u NONE -i NONE -N -es -c 'set writebackup swapfile' -c 's/one/two/' -c wq "$C/list"
    prints "two pear" cat "$A/list"
    printf T | dd of="$A/list" conv=notrunc status=none
    truncate -s 3 "$B/list"
    prints Two cat "$C/list"
    python3 -c 'import os, sys; os.truncate(sys.argv[1], 2)' "$A/list"
    prints Tw cat "$B/list"
    rsync -a "$TOP/configure.ac" "$A/list"
    cmp "$TOP/configure.ac" "$C/list"
    prints list ls -A "$B"
    prints "" ls "$B/.conflicts"
}

@test "nobody sees an empty value while a key is rewritten" {
    echo old >"$A/key"
    exec 7>"$A/key" 8>"$A/fresh"
    prints old cat "$A/key"
    prints old cat "$B/key"
    test -s "$A/key"
    run ! cat "$B/fresh"
    echo new >&7
    echo first >&8
    exec 7>&- 8>&-
    prints $'new\nfirst' cat "$B/key" "$B/fresh"
}

@test "a value that is meant to be empty is stored, and shows at once on its own mount" {
    for round in $(seq 20); do
        echo full >"$A/key"
        : >"$A/key"
        prints 0 stat -c %s "$A/key"
        touch "$A/new$round"
        test -n "$(find "$A" -name "new$round")"
    done
    prints 0 stat -c %s "$B/key"
    prints "" cat "$C/new20"
}

@test "a writer that is cut off by the end of its daemon leaves the old value" {
    echo old >"$C/key"
    exec 7>"$C/key"
    node_stop c 7>&-
    exec 7>&-
    node_up c
    eventually all_active a b c
    prints old cat "$C/key"
}

@test "appends from many processes on one mount all arrive" {
    local pids=()
    for writer in 1 2 3 4; do
        for line in $(seq 15); do echo "$writer $line" >>"$A/lines"; done &
        pids+=($!)
    done
    wait "${pids[@]}"
    prints 60 sh -c "sort -u '$B/lines' | wc -l"
    prints "" ls "$B/.conflicts"
}

@test "a value of 4 MiB is stored, and a larger one gets EFBIG and leaves the old" {
    head -c $((4 << 20)) /dev/urandom >"$SANDBOX/largest"
    cp "$SANDBOX/largest" "$A/big"
    run ! sh -c "(cat '$SANDBOX/largest'; echo x) | cat >'$B/big'"
    says "File too large"
    run ! tee -a "$B/big" <<<x
    says "File too large"
    echo x >>"$SANDBOX/largest"
    prints 413 code_of c big -X PUT --data-binary "@$SANDBOX/largest"
    head -c $((4 << 20)) "$SANDBOX/largest" | cmp - "$C/big"
}

@test "any name and any bytes come back as they were" {
    local names=('two words' $'line\nbreak' "it's \"so\"" '100%' $'\xff\xfe' -rf "$(printf 'n%.0s' {1..255})")
    printf 'a\0\xff\r\n' >"$SANDBOX/bytes"
    for name in "${names[@]}"; do
        cp "$SANDBOX/bytes" "$A/$name"
        cmp "$SANDBOX/bytes" "$B/$name"
    done
    diff <(printf '%s\0' "${names[@]}" | sort -z) <(find "$C" -type f -printf '%f\0' | sort -z)
    api c "/v1/kv/$NAME/%FF%FE?raw=1" | cmp - "$SANDBOX/bytes"
    prints "$(base64 "$SANDBOX/bytes")" field '.versions[0].value_base64' c 'line%0Abreak'
    prints 7 jq '.keys | length' <(api b "/v1/kv/$NAME")
    prints 400 code_of a a%2Fb -X PUT -d v
    prints 400 code_of a .conflicts -X PUT -d v
}

@test "concurrent versions show under .conflicts, move together, and can be dropped singly" {
    sibling a cart milk
    sibling b cart eggs
    sibling c cart rice
    prints cart ls "$A/.conflicts"
    prints milkeggsrice sh -c "cat '$B/.conflicts/cart/'*"
    prints ricerice cat "$A/cart" "$C/cart"
    eventually prints 1 counted a conflicts
    mv "$A/cart" "$A/basket"
    prints milkeggsrice sh -c "cat '$B/.conflicts/basket/'*"
    rm "$(grep -l rice "$C/.conflicts/basket/"*)"
    prints eggs cat "$A/basket"
    echo all >"$B/basket"
    prints "" ls "$C/.conflicts"
}

@test "over HTTP a put replaces what its context saw, and min-version finds it on any node" {
    prints 404 code_of a cart
    prints 200 code_of a cart -X PUT -d empty
    context=$(field .context b cart)
    prints false field .conflicts a "cart?context=$context" -X PUT -d milk
    version=$(field .version a "cart?acks=1" -X PUT -H "Replfs-Context: $context" -d eggs)
    prints $'eggs\nmilk' field '.versions[].value' c "cart?reads=1&min-version=$version"
    milk=$(field '.versions[1].version' c cart)
    prints milk api b "/v1/kv/$NAME/cart?version=$milk"
    prints 400 code_of a "other?context=$context" -X PUT -d v
    prints 400 code_of a "cart?min-version=soon"
    prints 504 code_of a "cart?min-version=ffffffffffffffff-1-1&timeout=100ms"
    prints 200 code_of b "cart?context=$context" -X DELETE
    prints 2 field '.versions | length' c cart
    prints 200 code_of b cart -X DELETE
    prints 404 code_of c cart
    prints 404 code_of c cart -X DELETE
}

@test "a token gives its own rights to its own store" {
    remote() {
        curl -sSk --noproxy '*' -o /dev/null -w '%{http_code}' -H "Authorization: Bearer $1" "${@:3}" \
            "https://127.0.0.1:$API_PORT/v1/kv/$2"
    }
    mkdir "$(mount_of a)/other.kv"
    writer=$(on a token create "$NAME" write)
    reader=$(on a token create "$NAME" read)
    prints 200 remote "$writer" "$NAME/key" -X PUT -d v
    prints 200 remote "$reader" "$NAME/key"
    prints 403 remote "$reader" "$NAME/key" -X DELETE
    prints 403 remote "$writer" other.kv/key -X PUT -d v
    prints 401 remote wrong "$NAME/key"
}

@test "verify, export, destroy and import cover a store" {
    on a set "$NAME" reads=3
    echo milk >"$A/cart"
    sibling b cart eggs
    : >"$A/empty"
    test -e "$A/empty"
    on b verify "$NAME"
    eventually prints '"3"' counted c settings.reads
    on c export "$NAME" >"$SANDBOX/bundle"
    on a verify --file "$SANDBOX/bundle"
    on a destroy "$NAME" --yes
    eventually not test -e "$B"
    on b import <"$SANDBOX/bundle"
    eventually prints $'cart\nempty' ls "$A"
    eventually test -d "$C"
    prints 2 field '.versions | length' c cart
    prints '"3"' counted b settings.reads
}

@test "disk use follows the live data, and tombstones are collected" {
    head -c 1000000 /dev/urandom >"$SANDBOX/value"
    before=$(du -sm "$(store_of b)/data" | cut -f1)
    for _ in $(seq 40); do cp "$SANDBOX/value" "$A/key"; done
    eventually prints 1000000 counted b bytes
    (($(du -sm "$(store_of b)/data" | cut -f1) < before + 15))
    rm "$A/key"
    for node in a b c; do eventually prints 0 counted "$node" 'tombstones + 0'; done
    eventually prints 0 counted b bytes
}

# bats test_tags=plain
@test "a large store lists each key once in bounded memory" {
    local keys
    keys=$(long 3000 100000)
    api a "/v1/kv/$NAME/key[1-$keys]" -X PUT -d v --fail --parallel --max-time 900 --no-progress-meter >/dev/null
    resident() { awk '/^VmRSS/ { print $2 }' "/proc/$(node_pid b)/status"; }
    before=$(resident)
    diff <(seq -f 'key%.0f' "$keys" | sort) <(find "$B" -type f -printf '%f\n' | sort)
    # AddressSanitizer keeps freed memory, so there the figure says nothing.
    (($(resident) - before < 16384)) || grep -q libasan "/proc/$(node_pid b)/maps"
}

@test "with too few nodes the error says so, and is never that there is no such key" {
    echo milk >"$A/cart"
    node_kill b
    node_kill c
    run ! cat "$A/cart"
    says "No route to host"
    run ! cat "$A/unknown"
    says "No route to host"
    run ! ls "$A"
    run ! tee "$A/cart" <<<eggs
    says "No route to host"
    prints 503 code_of a unknown
    run field .error a cart
    says "too few nodes"
    on a set "$NAME" reads=1
    prints milk cat "$A/cart"
}
