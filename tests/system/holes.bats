#!/usr/bin/env bats
# What a log's tree shows around records that no node has any more.

load mount

setup() {
    test_begin
    node_up a
    log_begin
}

# Random bytes are stored as they are, so they can be found in the database.
make_parts() {
    for part; do
        { head -c 30000 /dev/urandom | tr -d '\n'; echo; } >"$WORK/$part"
    done
}

lose_parts() {
    node_stop a
    for part; do
        "$TOP/tests/system/tools/flip.py" "$(store_of a)/data/replfs.db" holding "$WORK/$part"
    done
    node_up a
    run -1 on a verify --repair
}

# stops_after PART: standard input gives exactly these bytes, and then EIO.
stops_after() {
    refused 'Input/output error' dd of="$WORK/read" bs=1M
    cmp "$WORK/read" "$WORK/$1"
}

@test "a named file stops at a hole, and one written by line skips it once it is closed" {
    make_parts line{1,2,3} whole{1,2,3}
    for part in "$WORK"/line?; do cat "$part" >>"$LOG/lines"; done
    for part in "$WORK"/whole?; do cat "$part"; done >"$LOG/whole"
    lose_parts line2 whole2

    stops_after line1 <"$LOG/lines"
    stops_after whole1 <"$LOG/whole"
    prints "$(cat "$WORK"/line? | wc -c)" stat -c %s "$LOG/lines"
    cmp -i "$(cat "$WORK"/line{1,2} | wc -c):0" "$LOG/lines" "$WORK/line3"
    prints 2 grep -c . "$LOG/holes"

    cat "$WORK"/{line1,line3,whole1,whole3} >"$WORK/held"
    prints '000000000001 000000000003 000000000004 000000000006' names_in "$LOG/records"
    refused 'No such file' cat "$LOG/records/2"
    cmp "$LOG/stream" "$WORK/held"
    cmp "$LOG/tail/4" "$WORK/held"
    cmp <(timeout 30 head -n 4 "$LOG/tail/follow@1") "$WORK/held"

    exec {earlier}<"$LOG/lines"
    mkdir "$LOG/checkpoints/accepted"
    for view in "$LOG" "$LOG/checkpoints/accepted"; do
        cmp "$view/lines" <(cat "$WORK"/{line1,line3})
        stops_after whole1 <"$view/whole"
    done
    stops_after line1 <&"$earlier"
    exec {earlier}<&-
    echo more >>"$LOG/lines"
    cmp "$LOG/lines" <(cat "$WORK"/{line1,line3} && echo more)
}

# copy_slowly NAME PART...: the file's name and each part are committed before the next is written.
copy_slowly() {
    python "$LOG" "$1" "${@:2}" <<'END'
log, name, *parts = sys.argv[1:]
with open(f"{log}/{name}", "wb", buffering=0) as file:
    start = os.stat(f"{log}/stream").st_size
    for part in parts:
        eventually(lambda: os.stat(f"{log}/stream").st_size == start + file.tell())
        os.listdir(log)
        file.write(open(part, "rb").read())
END
}

@test "a copy whose end is lost gives EIO there, and the files around it are whole" {
    make_parts before middle redirected last between newest
    head -c 4M /dev/urandom >"$WORK/first"
    : >"$WORK/nothing"
    touch "$LOG/empty"
    : >"$LOG/left"
    copy_slowly full "$WORK/first"
    copy_slowly before "$WORK/before"
    copy_slowly middle "$WORK/middle"
    cat "$WORK/redirected" >"$LOG/redirected"
    copy_slowly long "$WORK"/{first,last}
    copy_slowly between "$WORK/between"
    copy_slowly newest "$WORK/newest"
    lose_parts middle redirected last newest

    mv "$LOG/long" "$LOG/renamed"
    touch "$LOG/middle"
    chmod 600 "$LOG/newest"
    mkdir "$LOG/checkpoints/accepted"
    for view in "$LOG" "$LOG/checkpoints/accepted"; do
        stops_after nothing <"$view/middle"
        stops_after nothing <"$view/redirected"
        stops_after first <"$view/renamed"
        stops_after nothing <"$view/newest"
        cmp "$view/empty" "$WORK/nothing"
        cmp "$view/left" "$WORK/nothing"
        cmp "$view/full" "$WORK/first"
        cmp "$view/before" "$WORK/before"
        cmp "$view/between" "$WORK/between"
    done
}
