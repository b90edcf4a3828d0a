#!/usr/bin/env bats
# Keys that are open while something else happens to them. The last test kills a node.

load mount

setup_file() {
    sandbox_open
    for node in a b; do node_configure "$node" suspect-after=60s dead-after=120s; done
    cluster_start a b
    mkdir "$(mount_of a)/carts.kv"
    eventually test -d "$(mount_of b)/carts.kv"
}

setup() {
    test_begin
    store=$(mount_of a)/carts.kv
}

@test "a copy is whole although the key shrinks meanwhile" {
    seq 5000 >"$store/source"
    for shorter in "short" ""; do
        cp "$store/source" "$store/shrinking"
        exec 7<"$store/shrinking"
        printf %s "$shorter" >"$store/shrinking"
        # Between two files of one mount, cat tries copy_file_range first, as cp does.
        cat <&7 >"$store/copy"
        exec 7<&-
        cmp "$store/source" "$store/copy"
    done
}

@test "open keys hold a bounded amount of memory, and a write past it leaves the old value" {
    head -c 4M /dev/zero >"$store/large"
    echo old >"$store/small"
    python "$store" <<'END'
large, small = sys.argv[1] + "/large", sys.argv[1] + "/small"
held = [os.open(large, os.O_RDONLY) for _ in range(63)]
late = os.open(small, os.O_WRONLY | os.O_TRUNC)
os.write(late, b"part")
fails(errno.ENOBUFS, os.open, large, os.O_RDONLY)
os.close(held.pop())
os.ftruncate(other := os.open(large, os.O_WRONLY | os.O_TRUNC), 4 << 20)
held.append(os.open(small + "2", os.O_WRONLY | os.O_CREAT))
os.ftruncate(held[-1], (4 << 20) - 8)
fails(errno.ENOBUFS, os.write, late, b" and more")
fails(errno.ENOBUFS, os.close, late)
for descriptor in [other, *held]:
    os.close(descriptor)
equal(read(small), b"old\n")
END
    cmp "$store/large" <(head -c 4M /dev/zero)
}

warnings() { on a status --json | jq -r '.warnings[]'; }
warns_of() { warnings | grep -q "$1"; }

@test "a put that fails after its close shows in status" {
    : >"$store/stored"
    prints 0 stat -c %s "$store/stored"
    run ! warns_of "after their close"
    exec 7>"$store/emptied"
    node_kill b
    exec 7>&-
    eventually warns_of "after their close: 1;.*emptied"
}
