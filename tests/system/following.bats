#!/usr/bin/env bats
# Following a log from another node, and writers that keep their descriptors open.
# shellcheck disable=SC2016,SC2153 # scripts for inner shells; log_begin sets variables
# check: concurrent

load mount

setup_file() {
    sandbox_open
    network_open a b
    # So that no wait for a quorum ends by itself, and a slow or stopped peer still counts for one.
    node_configure a suspect-after=60s dead-after=120s ack-timeout=10m
    node_configure b suspect-after=60s dead-after=120s ack-timeout=30s
    cluster_start a b
}

setup() {
    log_begin
    REMOTE=$(mount_of b)/$NAME
    eventually test -d "$REMOTE"
}

# printed NAME LAST: the spawned program has printed the numbers from 1 to LAST.
printed() { cmp "$SANDBOX/$1.out" <(seq "$2"); }

@test "a node that is not the writer refuses at open" {
    echo one >>"$LOG/events"
    eventually prints one cat "$REMOTE/events"
    refused 'Read-only file system' tee -a "$REMOTE/events" </dev/null
    refused 'Read-only file system' touch "$REMOTE/new"
    refused 'Read-only file system' mkdir "$REMOTE/folder"
    refused 'Read-only file system' mkdir "$REMOTE/checkpoints/now"
    refused 'Read-only file system' mv "$REMOTE/events" "$REMOTE/moved"
    refused 'Read-only file system' chmod 600 "$REMOTE/events"
}

@test "what a node has acknowledged shows on its mount at once" {
    on a set "$NAME" acks=all
    python "$LOG" "$REMOTE" <<'END'
here, there = sys.argv[1:]
append(f"{here}/events", b"")
reader = os.open(f"{there}/events", os.O_RDONLY)
size = 0
for number in range(30):
    line = b"%d\n" % number
    append(f"{here}/events", line)
    size += len(line)
    equal(os.fstat(reader).st_size, size)
    equal(os.read(reader, 100), line)
    equal(read(f"{there}/latest"), line)
os.rename(f"{here}/events", f"{here}/renamed")
os.fsync(os.open(here, os.O_RDONLY))
assert not os.path.exists(f"{there}/events")
equal(os.stat(f"{there}/renamed").st_ino, os.fstat(reader).st_ino)
END
}

@test "tail -f, tail -F and follow print each line once and in order, across a partition" {
    echo 1 >>"$LOG/numbers"
    eventually test -s "$REMOTE/numbers"
    spawn descriptor tail -s 0.05 -n +1 -f "$REMOTE/numbers"
    spawn name tail -s 0.05 -n +1 -F "$REMOTE/numbers"
    spawn stream tail -s 0.05 -n +1 -f "$REMOTE/stream"
    spawn follow cat "$REMOTE/tail/follow@1"
    seq 2 1000 >>"$LOG/numbers"
    for follower in descriptor name stream follow; do eventually printed "$follower" 1000; done
    network_partition a b
    for first in 1001 2001 3001; do seq "$first" $((first + 999)) >>"$LOG/numbers"; done
    printed follow 1000
    network_heal
    seq 4001 5000 >>"$LOG/numbers"
    for follower in descriptor name stream follow; do
        eventually printed "$follower" 5000
        spawned_stop "$follower"
    done
    eventually all_active a b
}

@test "tail -F goes on in the new file after a rotation" {
    seq 3 >>"$LOG/numbers"
    eventually test -s "$REMOTE/numbers"
    spawn rotated sh -c 'exec tail -s 0.02 -F "$1" 2>/dev/null' - "$REMOTE/numbers"
    eventually printed rotated 3
    mv "$LOG/numbers" "$LOG/numbers-20250301"
    seq 4 9 >>"$LOG/numbers"
    eventually printed rotated 9
    spawned_stop rotated
}

@test "tail -f keeps its place while retention cuts the start of the file" {
    on a set "$NAME" retain-bytes=1M
    random_lines() { head -c 300000 /dev/urandom | base64; }
    random_lines | tee "$WORK/all" >>"$LOG/lines"
    eventually cmp "$WORK/all" "$REMOTE/lines"
    spawn trimmed tail -s 0.02 -n +1 -f "$REMOTE/lines"
    for _ in 1 2 3 4 5 6 7 8; do
        eventually cmp "$WORK/all" "$SANDBOX/trimmed.out"
        random_lines | tee -a "$WORK/all" >>"$LOG/lines"
    done
    eventually test ! -e "$REMOTE/records/1"
    echo last | tee -a "$WORK/all" >>"$LOG/lines"
    eventually cmp "$WORK/all" "$SANDBOX/trimmed.out"
    spawned_stop trimmed
    shows_the_rest() {
        cat "$REMOTE/lines" >"$WORK/kept"
        ! cmp -s "$WORK/all" "$WORK/kept" && tail -n "$(wc -l <"$WORK/kept")" "$WORK/all" | cmp "$WORK/kept"
    }
    eventually shows_the_rest
}

@test "follow gives only new records, and can be polled, interrupted and read without blocking" {
    echo old >>"$LOG/events"
    eventually prints old cat "$REMOTE/latest"
    python "$LOG" "$REMOTE" <<'END'
import select, signal
here, there = sys.argv[1:]
follower = os.open(f"{there}/tail/follow", os.O_RDONLY | os.O_NONBLOCK)
poller = select.epoll()
poller.register(follower, select.EPOLLIN | select.EPOLLET)
for line in b"one\n", b"two\n":
    equal(select.select([follower], [], [], 0)[0], [])
    fails(errno.EAGAIN, os.read, follower, 100)
    append(f"{here}/events", line)
    equal(poller.poll(30), [(follower, select.EPOLLIN)])
    equal(os.read(follower, 100), line)

def interrupt(*_):
    signal.signal(signal.SIGALRM, lambda *_: None)
    raise OSError(errno.EINTR, "interrupted")

# The alarm repeats, since the first may come just before the read blocks.
def read_until_alarm():
    signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1)
    os.read(follower, 100)

os.set_blocking(follower, True)
signal.signal(signal.SIGALRM, interrupt)
fails(errno.EINTR, read_until_alarm)
signal.setitimer(signal.ITIMER_REAL, 0)
append(f"{here}/events", b"three\n")
equal(os.read(follower, 100), b"three\n")
END
}

@test "head, grep and the shell's read take from follow exactly what they use" {
    seq 3000 >>"$LOG/numbers"
    prints $'5\n6' bash -c 'timeout 30 head -n 2 "$1" 2>&1' - "$REMOTE/tail/follow@5"
    prints 2999 timeout 30 grep -m 1 2999 "$REMOTE/tail/follow@1"
    {
        read -rt 30 first
        read -rt 30 second
        third=$(timeout 30 head -n 1)
        read -rt 30 fourth
    } <"$REMOTE/tail/follow@7"
    [[ "$first $second $third $fourth" == '7 8 9 10' ]]
}

@test "Python's logging reaches the peer with no close or fsync, and rotates to a dated name" {
    python "$LOG" "$REMOTE" <<'END'
import glob, logging.handlers
here, there = sys.argv[1:]
handler = logging.handlers.TimedRotatingFileHandler(f"{here}/app.log", when="D")
logging.getLogger().addHandler(handler)

def arrived(pattern, text):
    try:
        return [read(path) for path in glob.glob(f"{there}/{pattern}")] == [text]
    except FileNotFoundError:  # The rename arrived between the two.
        return False

logging.warning("first")
eventually(lambda: arrived("app.log", b"first\n"))
handler.doRollover()
logging.warning("second")
eventually(lambda: arrived("app.log", b"second\n") and arrived("app.log.????-??-??", b"first\n"))
END
}

@test "rsyslog's lines reach the peer with no close or fsync, also after a rotation" {
    cat >"$WORK/rsyslog.conf" <<END
module(load="imuxsock" SysSock.Use="off")
input(type="imuxsock" Socket="$WORK/socket")
template(name="bare" type="string" string="%msg:2:\$%\n")
if \$programname == "test" then action(type="omfile" file="$LOG/syslog" template="bare")
END
    spawn rsyslog rsyslogd -n -f "$WORK/rsyslog.conf" -i "$WORK/pid"
    eventually test -S "$WORK/socket"
    seq 100 | logger -u "$WORK/socket" -t test
    eventually prints "$(seq 100)" cat "$REMOTE/syslog"
    mv "$LOG/syslog" "$LOG/syslog-20250301"
    kill -HUP "$(spawned_pid rsyslog)"
    eventually not has_open "$(spawned_pid rsyslog)" "$LOG/syslog*"
    logger -u "$WORK/socket" -t test later
    eventually prints later cat "$REMOTE/syslog"
    prints "$(seq 100)" cat "$REMOTE/syslog-20250301"
    spawned_stop rsyslog
}

@test "reads and lookups during appends at full speed all finish, and see only written bytes" {
    python "$LOG" "$REMOTE" "$(long 5000 1000000)" <<'END'
from concurrent.futures import ThreadPoolExecutor
here, there, count = sys.argv[1], sys.argv[2], int(sys.argv[3])
lines = [b"%099d\n" % number for number in range(count)]
whole = b"".join(lines)
writer = os.open(f"{here}/events", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
eventually(lambda: os.path.exists(f"{there}/events"))

def follow(log):
    reader, offset = os.open(f"{log}/events", os.O_RDONLY), 0
    while offset < len(whole):
        size = os.stat(f"{log}/events").st_size
        data = os.read(reader, 1 << 16)
        assert data or size == offset
        equal(data, whole[offset : offset + len(data)])
        offset += len(data)
        assert "events" in os.listdir(log)

with ThreadPoolExecutor(4) as pool:
    readers = [pool.submit(follow, log) for log in (here, there) * 2]
    for line in lines:
        os.write(writer, line)
    for reader in readers:
        reader.result()
END
}

@test "a writer that waits for a quorum can be killed, and holds up no other log" {
    on a set "$NAME" acks=all
    mkdir "$LOG.other"
    echo first >>"$LOG/events"
    node_signal b STOP
    spawn writer dd if=/dev/zero of="$LOG/events" count=1 oflag=append,dsync conv=notrunc
    eventually prints 518 stat -c %s "$LOG/events"
    echo unhindered >>"$LOG.other/events"
    kill -KILL "$(spawned_pid writer)"
    eventually process_ended "$(spawned_pid writer)"
    node_signal b CONT
    eventually cmp "$LOG/events" "$REMOTE/events"
}

@test "stopping the daemon fails blocked followers and keeps an unfinished line" {
    echo 1 >>"$LOG/numbers"
    spawn blocked cat "$LOG/tail/follow@1"
    eventually printed blocked 1
    exec {descriptor}>>"$LOG/numbers"
    printf unfinished >&"$descriptor"
    node_stop a
    exec {descriptor}>&-
    eventually process_ended "$(spawned_pid blocked)"
    grep -q 'not connected' "$SANDBOX/blocked.out"
    node_up a
    prints $'1\nunfinished' cat "$LOG/numbers"
}
