#!/usr/bin/env bats
# The paths of a log, what append-only allows, and the errors, on one node with two mounts.
# shellcheck disable=SC2016,SC2153 # scripts for inner shells; log_begin sets variables

load mount

setup_file() {
    sandbox_open
    node_up a
    mount_second
}

setup() { log_begin; }

@test "a new log shows its fixed names, all empty" {
    prints 'branches checkpoints holes latest records status stream tail' names_in "$LOG"
    prints main names_in "$LOG/branches"
    prints '' names_in "$LOG/records"
    prints '' names_in "$LOG/checkpoints"
    prints '' cat "$LOG"/{holes,latest,stream,tail/10}
    grep -qx 'writer: a.*' "$LOG/status"
    prints "$(wc -c <"$LOG/holes")" stat -c %s "$LOG/holes"
}

@test "the top of a mount holds only directories, which rmdir and mv leave alone" {
    [[ " $(names_in "$SECOND") " == *" $NAME "* ]]
    refused 'File exists' mkdir "$LOG"
    forbidden rmdir "$LOG"
    forbidden mv "$LOG" "$LOG.new"
    forbidden touch "$(mount_of a)/file"
    refused 'File name too long' mkdir "$(mount_of a)/$(printf %0256d 0)"
}

@test "records, latest, tail and stream show lines and files in order" {
    printf 'one\ntwo\n' >>"$LOG/events"
    printf 'whole\nfile\n' >"$LOG/frame"
    echo three >>"$LOG/events"
    prints '000000000001 000000000002 000000000003 000000000004' names_in "$LOG/records"
    prints two cat "$LOG/records/000000000002"
    prints $'whole\nfile' cat "$LOG/records/3"
    prints three cat "$LOG/latest"
    prints $'whole\nfile\nthree' cat "$LOG/tail/2"
    prints '' cat "$LOG/tail/0"
    prints $'one\ntwo\nwhole\nfile\nthree' cat "$LOG/stream"
    cmp "$LOG/stream" "$LOG/tail/1000000"
    prints $'6\n17\n25' stat -c %s "$LOG"/{latest,tail/2,stream}
    for name in records/{0,5,x,1-,-1} tail/{x,-1,1.5}; do
        refused 'No such file' cat "$LOG/$name"
    done
}

@test "attributes link each record to its predecessor, and an address opens it" {
    mkdir "$LOG/folder"
    printf 'one\ntwo\n' >>"$LOG/folder/events"
    attribute() { getfattr --absolute-names --only-values -n "user.replfs.$1" "$LOG/records/$2"; }
    address=$(attribute address 1)
    [[ $address =~ ^0*1-[0-9a-f]{64}$ ]]
    prints "$address" attribute predecessor 2
    prints folder/events attribute file 2
    (($(date +%s) - $(date -d "$(attribute time 2)" +%s) < 600))
    prints one cat "$LOG/records/$address"
    prints one cat "$LOG/records/${address%????????????????????????????????}"
    refused 'No such file' cat "$LOG/records/2-${address#*-}"
    [[ $(getfattr --absolute-names -d "$LOG/records/1" | grep -c '^user\.replfs\.') == 4 ]]
}

@test "tail/since starts at the first record of that time" {
    echo before >>"$LOG/events"
    echo after >>"$LOG/events"
    time=$(getfattr --absolute-names --only-values -n user.replfs.time "$LOG/records/2")
    prints after cat "$LOG/tail/since@$time"
    prints $'before\nafter' cat "$LOG/tail/since@2001-01-01"
    prints '' cat "$LOG/tail/since@2200-01-01T00:00:00Z"
    refused 'Invalid argument' cat "$LOG/tail/since@yesterday"
}

@test "a checkpoint keeps its view while the log goes on" {
    echo one >>"$LOG/events"
    mkdir "$LOG/checkpoints/monday" "$LOG/checkpoints/noon"
    prints one cat "$LOG/checkpoints/monday/events"
    echo two >>"$LOG/events"
    mv "$LOG/events" "$LOG/renamed"
    prints 'monday noon' names_in "$SECOND/$NAME/checkpoints"
    prints 'events latest records stream tail' names_in "$LOG/checkpoints/monday"
    prints $'one\none\none\none' cat "$LOG"/checkpoints/noon/{events,latest,stream,records/1}
    refused 'No such file' cat "$LOG/checkpoints/monday/records/2"
    prints $'one\ntwo' cat "$LOG/branches/main/renamed"
    refused 'File exists' mkdir "$LOG/checkpoints/monday"
    forbidden rmdir "$LOG/checkpoints/monday"
    for view in checkpoints/monday/{events,new} branches/main/{renamed,new}; do
        refused 'Read-only file system' tee -a "$LOG/$view" </dev/null
    done
}

@test "whatever would change or drop bytes fails with EPERM and changes nothing" {
    mkdir "$LOG/folder"
    echo kept >"$LOG/file"
    echo other >"$LOG/other"
    forbidden tee "$LOG/file" <<<lost
    forbidden dd of="$LOG/file" conv=notrunc status=none <<<lost
    forbidden truncate -s 2 "$LOG/file"
    forbidden rm "$LOG/file"
    forbidden rmdir "$LOG/folder"
    forbidden mv "$LOG/other" "$LOG/file"
    forbidden mv "$LOG/other" "$LOG/checkpoints/"
    forbidden ln "$LOG/file" "$LOG/link"
    forbidden ln -s file "$LOG/link"
    forbidden mkfifo "$LOG/link"
    for name in status holes latest stream records/1 tail/1 records/9; do
        forbidden tee -a "$LOG/$name" </dev/null
    done
    forbidden rm -f "$LOG/records/1"
    forbidden mv "$LOG/stream" "$LOG/moved"
    forbidden mv "$LOG/other" "$LOG/stream"
    prints $'kept\nother' cat "$LOG/stream"
    prints 'branches checkpoints file folder holes latest other records status stream tail' \
        names_in "$LOG"
}

@test "a name that starts with a dot can be unlinked, and its records stay" {
    echo one >>"$LOG/.temporary"
    exec {descriptor}<"$LOG/.temporary"
    rm "$LOG/.temporary"
    [[ ! -e $SECOND/$NAME/.temporary ]]
    echo two >>"$LOG/.temporary"
    prints one cat <&"$descriptor"
    exec {descriptor}<&-
    prints two cat "$LOG/.temporary"
    prints $'one\ntwo' cat "$LOG/stream"
}

@test "a folder that is moved keeps working for a process inside it, on either mount" {
    mkdir -p "$LOG"/{from/folder,to}
    for mount in "$LOG" "$SECOND/$NAME"; do
        (
            cd "$mount/from/folder"
            mv "$LOG/from/folder" "$LOG/to/"
            echo line >>events
            cmp events "$mount/to/folder/events"
            [[ $mount != "$LOG" ]] || prints "$LOG/to/folder" /bin/pwd -P
        )
        mv "$mount/to/folder" "$mount/from/"
    done
    prints $'line\nline' cat "$LOG/from/folder/events"
}

@test "an unfinished line becomes a record at fsync, at close, or by itself" {
    python "$LOG" <<'END'
log = sys.argv[1]
file = os.open(f"{log}/events", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
os.write(file, b"one\ntw")
os.fsync(file)
equal(records(log), [b"one\n", b"tw"])
os.write(file, b"o")
eventually(lambda: len(records(log)) == 3)
os.write(file, b"!")
os.close(file)
equal(records(log), [b"one\n", b"tw", b"o", b"!"])
END
}

@test "O_APPEND that is set after opening appends by line" {
    python "$LOG" <<'END'
import fcntl
log = sys.argv[1]
append(f"{log}/events", b"one\n")
file = os.open(f"{log}/events", os.O_WRONLY)
fails(errno.EPERM, os.write, file, b"lost\n")
fcntl.fcntl(file, fcntl.F_SETFL, os.O_APPEND)
os.write(file, b"two\nthree\n")
os.close(file)
equal(records(log), [b"one\n", b"two\n", b"three\n"])
END
}

@test "appends that alternate between two mounts all survive" {
    python "$LOG" "$SECOND/$NAME" <<'END'
paths = [f"{log}/events" for log in sys.argv[1:]]
lines = [b"%d\n" % number for number in range(1100)]
for number, line in enumerate(lines[:100]):
    append(paths[number % 2], line)
files = [os.open(path, os.O_WRONLY | os.O_APPEND) for path in paths]
for number, line in enumerate(lines[100:]):
    os.write(files[number % 2], line)
for path in paths:
    equal(read(path), b"".join(lines))
END
}

@test "concurrent writers never mix within a line" {
    python "$LOG" "$SECOND/$NAME" <<'END'
files = [os.open(f"{log}/events", os.O_WRONLY | os.O_CREAT | os.O_APPEND) for log in sys.argv[1:] * 2]
checked = 0
while checked < 50:
    size, began = os.fstat(files[0]).st_size, time.monotonic()
    for ending in b"", b"", b"\n":
        for number, file in enumerate(files):
            os.write(file, b"%d" % number + ending)
    # After a second a part of a line rightly becomes a record of its own.
    if time.monotonic() - began < 1:
        equal(read(f"{sys.argv[1]}/events")[size:], b"000\n111\n222\n333\n")
        checked += 1
END
}

@test "a redirection in bash or dash is one record, and an empty file is none" {
    for shell in bash dash; do
        "$shell" -c 'echo 1 >"$1.one"; : >"$1.empty"' - "$LOG/$shell"
    done
    prints 2 record_count
    prints $'1\n1' cat "$LOG"/*.one "$LOG"/*.empty
}

@test "scripts that redirect a block or fork lose nothing" {
    script='{ echo a; /bin/echo b; (echo c) & wait; exec 3>&1; echo d >&3; exec 3>&-; printf e; }'
    for shell in bash dash; do
        "$shell" -c "$script >\"\$1.new\"; $script >>\"\$1.appended\"" - "$LOG/$shell"
        prints $'a\nb\nc\nd\ne' cat "$LOG/$shell.new"
        prints $'a\nb\nc\nd\ne' cat "$LOG/$shell.appended"
    done
}

@test "an empty file shows at once on both mounts, every time" {
    python "$LOG" "$SECOND/$NAME" <<'END'
for number in range(100):
    name = f"file{number}"
    assert not os.path.exists(f"{sys.argv[2]}/{name}")
    open(f"{sys.argv[1]}/{name}", "a").close()
    for log in sys.argv[1:]:
        assert name in os.listdir(log)
        equal(os.stat(f"{log}/{name}").st_size, 0)
END
    touch "$LOG/touched"
    [[ $(ls "$SECOND/$NAME") == *touched* ]]
}

@test "random operations agree with a model" {
    for seed in $(seq "${REPLFS_SEED:-1}" $((${REPLFS_SEED:-1} + $(long 2 199)))); do
        mkdir "$LOG.$seed"
        timeout 120 "$TOP/tests/system/tools/model.py" "$seed" 700 {"$LOG","$SECOND/$NAME"}".$seed"
    done
}

@test "a large folder lists each name once while names are added, and can be seeked" {
    python "$LOG" <<'END'
import ctypes
libc = ctypes.CDLL(None)
libc.opendir.restype = libc.readdir.restype = ctypes.c_void_p
libc.telldir.restype = ctypes.c_long
folder = f"{sys.argv[1]}/many"
os.mkdir(folder)

def make(name):
    os.close(os.open(f"{folder}/{name}", os.O_RDONLY | os.O_CREAT))

def next_name():
    entry = libc.readdir(stream)
    return entry and ctypes.string_at(entry + 19).decode()

names = [f"m{number:05}" for number in range(20000)]
for name in names:
    make(name)
stream = ctypes.c_void_p(libc.opendir(folder.encode()))
listed = [(libc.telldir(stream), name) for name in iter(next_name, None)]
for index in 19000, 5000, 15001, 3:
    libc.seekdir(stream, ctypes.c_long(listed[index][0]))
    equal(next_name(), listed[index + 1][1])

seen = []
for entry in os.scandir(folder):
    seen.append(entry.name)
    if len(seen) % 100 == 0:
        make(f"a{len(seen)}")
equal(seen, names)
END
}

@test "ls -f streams many records in bounded memory, each once, while appends go on" {
    count=$(long 200000 1000000)
    resident_kib() { awk '/^RssAnon/ { print $2 }' "/proc/$(node_pid a)/status"; }
    seq "$count" >>"$LOG/numbers"
    before=$(resident_kib)
    spawn appender bash -c 'while echo more >>"$1"; do sleep 0.02; done' - "$LOG/numbers"
    ls -f "$LOG/records" >"$WORK/names"
    spawned_stop appender
    cmp <(tail -n +3 "$WORK/names") <(seq -f %012.0f "$(($(wc -l <"$WORK/names") - 2))")
    (($(wc -l <"$WORK/names") >= count + 2))
    (($(resident_kib) - before < 16384))
}

@test "a listing of records ends although the log grows faster than it is read" {
    seq 5000 >>"$LOG/numbers"
    python "$LOG" <<'END'
count = 0
for count, entry in enumerate(os.scandir(f"{sys.argv[1]}/records"), 1):
    if count % 1000 == 0 and count < 10000:
        append(f"{sys.argv[1]}/numbers", b"more\n" * 2000)
equal(count, 5000)
END
}

@test "past the limit of open files comes ENFILE, and closing one makes room" {
    touch "$LOG/file"
    python "$SECOND/$NAME" <<'END'
import resource
resource.setrlimit(resource.RLIMIT_NOFILE, (17000, 17000))
path = f"{sys.argv[1]}/file"
files = []

def open_one():
    try:
        files.append(os.open(path, os.O_RDONLY))
    except OSError as error:
        equal(error.errno, errno.ENFILE)
        return False
    return True

while len(files) < 16384:
    eventually(open_one)
assert not open_one()
fails(errno.ENFILE, os.open, f"{path}.new", os.O_WRONLY | os.O_CREAT)
assert not os.path.exists(f"{path}.new")
os.close(files.pop())
eventually(open_one)
END
}

@test "a mount of one log shows it at the top" {
    on a mount "$WORK" --log "$NAME"
    echo one >>"$WORK/events"
    prints one cat "$LOG/events"
    prints "$(names_in "$LOG")" names_in "$WORK"
    prints "$(stat -c %i "$LOG" "$LOG/events")" stat -c %i "$WORK" "$WORK/events"
    on a unmount "$WORK"
}

@test "a destroyed log goes at once, ends its followers, and leaves its name free" {
    echo old >>"$LOG/events"
    spawn follower cat "$LOG/tail/follow@1"
    eventually prints old cat "$SANDBOX/follower.out"
    on a destroy "$NAME" --yes
    refused 'No such file' ls "$LOG/records"
    [[ ! -e $LOG ]]
    eventually process_ended "$(spawned_pid follower)"
    prints old cat "$SANDBOX/follower.out"
    mkdir "$SECOND/$NAME"
    echo new >>"$LOG/events"
    prints new cat "$LOG/stream"
}
