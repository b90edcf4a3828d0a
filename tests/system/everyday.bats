#!/usr/bin/env bats
# Tools that know nothing of replfs, writing and reading a log.
# shellcheck disable=SC2016,SC2153 # scripts for inner shells; log_begin sets variables

load mount

# A tree with odd names, modes, owners, times, attributes and a sparse file.
make_tree() {
    mkdir -p "$1"/{deep/er,empty,read-only}
    seq 5000 >"$1/numbers"
    head -c 5000000 /dev/urandom >"$1/deep/er/random"
    printf x >"$1/"$'odd "name"\n100%\xff'
    : >"$1/nothing"
    echo secret >"$1/read-only/.hidden"
    echo start >"$1/sparse"
    truncate -s 300000 "$1/sparse"
    echo middle >>"$1/sparse"
    truncate -s 900000 "$1/sparse"
    chmod 400 "$1/read-only/.hidden"
    chmod 555 "$1/read-only" "$1/numbers"
    chown 1234:5678 "$1/nothing"
    # Where the sandbox's filesystem keeps no attributes, there are none to be refused.
    setfattr -n user.note -v text "$1/numbers" 2>/dev/null || true
    find "$1" -exec touch -d '2020-02-03 04:05:06' {} +
}

describe() { (cd "$1" && find . -printf '%p %y %m %T@\n' | LC_ALL=C sort); }

# The copy has the bytes, modes and times of the tree.
is_copy() {
    diff -r "$TREE" "$1"
    diff -a <(describe "$TREE") <(describe "$1")
}

setup_file() {
    sandbox_open
    node_up a
    export TREE=$SANDBOX/tree
    make_tree "$TREE"
}

setup() { log_begin; }

@test "cp -a copies a tree in and out" {
    prints '' bash -c 'cp -a "$@" 2>&1' - "$TREE" "$LOG/copy"
    is_copy "$LOG/copy"
    cp -a "$LOG/copy" "$WORK/back"
    is_copy "$WORK/back"
}

@test "mv moves a tree in" {
    cp -a "$TREE" "$WORK/tree"
    mv "$WORK/tree" "$LOG/moved"
    is_copy "$LOG/moved"
}

@test "tar unpacks a tree, also into the top of a log" {
    tar -C "$TREE" --xattrs --acls --sparse -cf "$WORK/tree.tar" .
    mkdir "$LOG/unpacked"
    tar -C "$LOG/unpacked" -xf "$WORK/tree.tar"
    is_copy "$LOG/unpacked"
    tar -C "$LOG" -xf "$WORK/tree.tar"
    diff -r "$TREE/deep" "$LOG/deep"
}

@test "rsync -a copies a tree, and a second run adds nothing" {
    rsync -a "$TREE/" "$LOG/synced"
    is_copy "$LOG/synced"
    sync "$LOG"
    before=$(grep -E '^(head|records):' "$LOG/status")
    rsync -a "$TREE/" "$LOG/synced"
    prints "$before" grep -E '^(head|records):' "$LOG/status"
}

@test "rsync --append extends a grown file, and plain rsync refuses to replace it" {
    seq 1000 >"$WORK/grows"
    rsync -a "$WORK/grows" "$LOG/"
    seq 1001 3000 >>"$WORK/grows"
    rsync -a --append "$WORK/grows" "$LOG/"
    cmp "$WORK/grows" "$LOG/grows"
    echo changed >"$WORK/grows"
    forbidden rsync -a "$WORK/grows" "$LOG/"
    cmp <(seq 3000) "$LOG/grows"
}

@test "install, dd, tee -a and shutil write identical bytes" {
    source=$TREE/deep/er/random
    install -D -m 640 -o 1234 -g 5678 "$source" "$LOG/new/installed"
    dd if="$source" of="$LOG/dd" bs=70001 conv=fsync status=none
    dd if="$source" of="$LOG/direct" bs=1M oflag=direct,dsync status=none
    tee -a "$LOG/teed" <"$source" >/dev/null
    python "$TREE" "$LOG" <<'END'
import shutil
shutil.copy2(f"{sys.argv[1]}/deep/er/random", f"{sys.argv[2]}/copy2")
shutil.copytree(sys.argv[1], f"{sys.argv[2]}/copytree")
END
    for name in new/installed dd direct teed copy2; do cmp "$source" "$LOG/$name"; done
    prints 640 stat -c %a "$LOG/new/installed"
    is_copy "$LOG/copytree"
}

@test "copy_file_range, sendfile, fallocate, seeks and mmap give right bytes or a clear error" {
    python "$LOG" "$TREE/numbers" <<'END'
import mmap
log, source = sys.argv[1], sys.argv[2]
data = read(source)

def create(name):
    return os.open(f"{log}/{name}", os.O_RDWR | os.O_CREAT)

file = create("sent")
equal(os.sendfile(file, os.open(source, os.O_RDONLY), 0, len(data)), len(data))
equal(os.copy_file_range(file, create("ranged"), len(data), 0), len(data))
equal(read(f"{log}/ranged"), data)
fails(errno.EPERM, os.copy_file_range, file, create("ranged"), 10, 0, 0)

file = create("allocated")
fails(errno.EPERM, os.posix_fallocate, file, 0, 100000)
os.write(file, data)
equal(read(f"{log}/allocated"), data)

file = create("seeked")
os.pwrite(file, b"far", 100000)
fails(errno.EPERM, os.pwrite, file, b"near", 0)
fails(errno.EFBIG, os.pwrite, file, b"too far", 1 << 40)
fails(errno.EFBIG, os.ftruncate, file, 1 << 40)
equal(read(f"{log}/seeked"), bytes(100000) + b"far")

def overwrite_by_mapping():
    with mmap.mmap(create("sent"), 0) as mapped:
        mapped[:4] = b"lost"
        mapped.flush()

try:
    overwrite_by_mapping()
    raise AssertionError("a write through a mapping succeeded")
except OSError as error:
    assert error.errno in (errno.EPERM, errno.EIO, errno.ENODEV), error
equal(read(f"{log}/sent"), data)
END
}

@test "files, records and checkpoints can be mapped, also after they grow" {
    python "$LOG" <<'END'
import mmap, re
log = sys.argv[1]
shares_growing = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 6)

def mapped(name, flags):
    with open(f"{log}/{name}", "rb") as file:
        return mmap.mmap(file.fileno(), 0, flags, mmap.PROT_READ)[:]

first = b"x" * 5000 + b"\n"
append(f"{log}/events", first)
os.mkdir(f"{log}/checkpoints/first")
for flags in [mmap.MAP_PRIVATE] + [mmap.MAP_SHARED] * shares_growing:
    for name in "events", "stream", "latest", "records/1":
        equal(mapped(name, flags), read(f"{log}/{name}"))
    append(f"{log}/events", b"more\n")
    equal(mapped("events", flags), read(f"{log}/events"))
equal(mapped("checkpoints/first/events", mmap.MAP_SHARED), first)
END
}

@test "a program in a log runs" {
    cp /bin/echo "$LOG/"
    prints hello "$LOG/echo" hello
}

@test "grep -r, find, du, df, tar, sha256sum, less and vim read a log, end, and leave nothing" {
    seq 30 >>"$LOG/numbers"
    mkdir "$LOG/checkpoints/first"
    before=$(cat "$LOG/status"; names_in "$LOG")
    [[ $(timeout 60 grep -rlx 17 "$LOG") == *"$LOG/records/000000000017"* ]]
    prints 3 bash -c 'timeout 60 find "$1" -name numbers 2>&1 | wc -l' - "$LOG"
    prints $'81\t'"$LOG/numbers" du -b "$LOG/numbers"
    timeout 60 du -s "$LOG"
    prints "$(df --output=size "$(store_of a)")" df --output=size "$LOG"
    timeout 60 tar -C "$LOG" -cf "$WORK/log.tar" .
    cmp <(tar -xOf "$WORK/log.tar" ./numbers) <(seq 30)
    prints "$(seq 30 | sha256sum)" sha256sum <"$LOG/numbers"
    cmp <(less "$LOG/numbers") <(seq 30)
    HOME=$WORK timeout 60 vim -N -u NONE -i NONE --not-a-term -c 'call writefile([getline("$"),
        swapname("%")], $HOME . "/seen")' -c q "$LOG/numbers" </dev/null >/dev/null
    prints 30 head -n 1 "$WORK/seen"
    [[ $(tail -n 1 "$WORK/seen") != "$LOG"/* ]]
    prints "$before" eval 'cat "$LOG/status"; names_in "$LOG"'
}

@test "text comes back byte for byte, whatever its encoding and line ends" {
    python "$LOG" <<'END'
texts = {
    "crlf": b"one\r\ntwo\r\n", "cr": b"one\rtwo\r", "bom": b"\xef\xbb\xbfone\n",
    "utf-16": "one\ntwo\u010a\n".encode("utf-16"), "latin-1": b"caf\xe9\n", "nul": b"\0\n\0\0",
    "unfinished": b"one\ntwo", "blank": b"\n\n\n", "long": b"x" * (10 << 20) + b"\nend\n",
}
log = sys.argv[1]
for name, text in texts.items():
    for mode in "ab", "wb":
        with open(f"{log}/{name}.{mode}", mode) as file:
            file.write(text)
        equal(read(f"{log}/{name}.{mode}"), text)
bodies = records(log)
equal(b"".join(bodies), b"".join(text * 2 for text in texts.values()))
assert all(0 < len(body) <= 4 << 20 for body in bodies)
END
}

@test "odd names survive for logs, folders, files and checkpoints" {
    python "$(mount_of a)" <<'END'
for name in b" a b ", b"new\nline", b"'\"\\", b"100%41", b"\xff\xfe", b"-rf", b"\x1b[31m", b"n" * 200:
    log = os.fsencode(sys.argv[1]) + b"/" + name
    os.makedirs(log + b"/" + name)
    append(log + b"/" + name + b"/" + name, b"line\n")
    os.mkdir(log + b"/checkpoints/" + name)
    for folder in os.path.dirname(log), log, log + b"/" + name, log + b"/checkpoints":
        assert name in os.listdir(folder), (name, folder)
    equal(read(log + b"/checkpoints" + (b"/" + name) * 3), b"line\n")
    equal(os.getxattr(log + b"/records/1", "user.replfs.file"), name + b"/" + name)
END
}

@test "flock keeps two writers apart" {
    flock "$LOG/lock" bash -c '! flock -n "$1" true' - "$LOG/lock"
    flock -n "$LOG/lock" true
}
