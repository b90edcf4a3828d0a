#!/usr/bin/env bats
# What a log's tree shows around records that no node has any more.

load mount

# Writes three records to a file by line and three to a whole file, and loses the second of each.
setup() {
    test_begin
    node_up a
    log_begin
    for part in line{1,2,3} whole{1,2,3}; do
        # Random bytes are stored as they are, so they can be found in the database.
        { head -c 30000 /dev/urandom | tr -d '\n'; echo; } >"$WORK/$part"
    done
    for part in "$WORK"/line?; do cat "$part" >>"$LOG/lines"; done
    for part in "$WORK"/whole?; do cat "$part"; done >"$LOG/whole"
    node_stop a
    for part in line2 whole2; do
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
