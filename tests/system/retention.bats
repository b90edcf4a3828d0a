#!/usr/bin/env bats
# Letting go of records: retention, writer-keeps, destroy, and the archive that obeys none of them.
# check: plain

load lib

field() { timeout 20 sed -n "s/^$3: //p" "$(mount_of "$1")/$2/status"; }
store_mib() { du -sm "$(store_of "$1")" | cut -f 1; }
store_under() { (($(store_mib "$1") < $2)) || fail "the store of $1 has $(store_mib "$1") MiB"; }
trimmed_on() { (($(field "$1" "$2" first) > 1)); }
kept_on() { on "$1" status --json | jq --arg log "$2" '.logs[] | select(.name == $log).kept'; }

@test "a writer appends far more than retain-bytes, and no store grows to twice that" {
    limit=$(long 20 100) total=$(long 120 2000)
    cluster_start a b c
    on a create bulk "retain-bytes=${limit}M"
    # shellcheck disable=SC2016 # for the inner shell
    spawn sizes sh -c 'while :; do du -sm "$0"/*.store 2>/dev/null; sleep 0.1; done' "$SANDBOX"
    head -c "${total}M" /dev/urandom | timeout 600 cat >>"$(mount_of a)/bulk/noise"
    on a sync --timeout 60s
    spawned_stop sizes

    largest=$(cut -f 1 "$SANDBOX/sizes.out" | sort -n | tail -n 1)
    echo "largest store: $largest MiB"
    ((largest > limit && largest * 1024 * 1024 < limit * 2000000 + $(long 40000000 0)))
    for node in a b c; do
        eventually prints "$(field a bulk bytes)" field "$node" bulk bytes
        (($(field "$node" bulk bytes) >= limit * 1024 * 1024))
        prints "" timeout 20 cat "$(mount_of "$node")/bulk/holes"
        on "$node" verify
    done

    on a set bulk retain-bytes=1M
    for node in a b c; do eventually store_under "$node" 30; done
}

@test "after a trim a line file starts at its oldest record, and others go whole with their checkpoints" {
    cluster_start a b
    on a create app retain-bytes=64K
    log=$(mount_of a)/app
    head -c 10000 /dev/urandom >"$log/picture"
    mkdir "$log/checkpoints/early"
    for ((i = 0; i < 20; i++)); do seq -f "line %020g" $((i * 500 + 1)) $((i * 500 + 500)) >>"$log/lines"; done
    mkdir "$log/checkpoints/late"

    eventually trimmed_on a app
    on a sync
    for node in a b; do
        log=$(mount_of "$node")/app
        eventually not test -e "$log/picture"
        eventually prints late ls "$log/checkpoints"
        eventually prints "$(seq -f "line %020g" $(($(field a app first) - 1)) 10000)" cat "$log/lines"
        cmp "$log/lines" "$log/stream"
        [[ ! -e $log/records/1 ]]
        prints 0 field "$node" app holes
    done
}

@test "tail -f goes on through trims without repeating a line" {
    cluster_start a
    on a create app retain-bytes=32K
    file=$(mount_of a)/app/lines
    echo start >>"$file"
    spawn tail tail -s 0.05 -n +1 -f "$file"
    for ((i = 0; i < 10; i++)); do
        seq -f "line %020g" $((i * 500 + 1)) $((i * 500 + 500)) >>"$file"
        eventually prints "$(printf 'line %020d' $((i * 500 + 500)))" tail -n 1 "$SANDBOX/tail.out"
    done
    trimmed_on a app
    cmp "$SANDBOX/tail.out" <(echo start; seq -f "line %020g" 5000)
}

@test "retain-age removes old records, and a peer back from an absence revives none" {
    cluster_start a b c
    on a create app acks=all
    echo old >>"$(mount_of a)/app/lines"
    node_stop c
    on a set app acks=1 retain-age=1s
    eventually prints 0 field b app records
    on a set app retain-age=none
    echo new >>"$(mount_of a)/app/lines"

    node_up c
    on c sync
    for node in a b c; do eventually prints new cat "$(mount_of "$node")/app/stream"; done
    prints new cat "$(mount_of c)/app/records/2"
}

@test "writer-keeps drops what the replicas have, and only that" {
    cluster_start a b c
    on a create camera writer-keeps=1M replicas=2
    prints "$(printf 'b\nc')" sort <(on a where camera)
    for i in $(seq 12); do head -c 1M /dev/urandom >"$SANDBOX/frame$i"; done

    node_stop c
    cp "$SANDBOX"/frame* "$(mount_of a)/camera/"
    eventually prints 12 kept_on b camera
    prints 12 kept_on a camera

    node_up c
    eventually prints 1 kept_on a camera
    prints 12 kept_on c camera
    for i in 1 7 12; do cmp "$SANDBOX/frame$i" "$(mount_of a)/camera/frame$i"; done

    node_stop a
    node_stop b
    node_stop c
    node_up a
    echo offline >>"$(mount_of a)/camera/notes"
    [[ $(stat -c %s "$(mount_of a)/camera/frame3") == 1048576 ]]
    run -1 timeout 20 cat "$(mount_of a)/camera/frame3"
    node_up b
    eventually prints offline cat "$(mount_of b)/camera/notes"
    prints 1 field b camera branches
}

@test "destroy deletes a log everywhere, also on a node that was away, and frees the name" {
    cluster_start a b c
    on a create doomed acks=all
    head -c 20M /dev/urandom >"$(mount_of a)/doomed/noise"
    node_stop c
    run -1 on b destroy doomed --yes
    says "written by node a"
    on a destroy doomed --yes

    node_up c
    for node in a b c; do
        eventually prints "" ls "$(mount_of "$node")"
        eventually store_under "$node" 20
    done
    mkdir "$(mount_of b)/doomed"
    echo fresh >>"$(mount_of b)/doomed/lines"
    eventually prints fresh cat "$(mount_of c)/doomed/stream"
}

@test "a keep-all node holds every log, obeys neither trims nor destroy, and feeds nothing back" {
    node_configure archive keep-all=yes
    cluster_start a b archive
    on a create audit replicas=1
    on a where audit | grep -qx archive
    for ((i = 0; i < 10; i++)); do seq $((i * 2000 + 1)) $((i * 2000 + 2000)) >>"$(mount_of a)/audit/lines"; done
    on a sync

    on a set audit retain-bytes=10K replicas=all
    eventually trimmed_on a audit
    on archive sync
    trimmed_on b audit
    trimmed_on a audit
    cmp "$(mount_of archive)/audit/lines" <(seq 20000)

    on a destroy audit --yes
    on archive sync
    prints "" ls "$(mount_of a)"
    eventually prints "" ls "$(mount_of b)"
    node_stop archive
    node_up archive
    cmp "$(mount_of archive)/audit/lines" <(seq 20000)
    prints yes field archive audit destroyed
    on archive verify
}

@test "a node that stays terminated has its share copied elsewhere" {
    for node in a b c; do node_configure "$node" dead-after=4s replace-after=1s; done
    cluster_start a b c
    on a create pair replicas=2 acks=all
    seq 100 >>"$(mount_of a)/pair/lines"
    victim=$(on a where pair | grep -vx a)
    spare=$(printf 'b\nc\n' | grep -vx "$victim")
    node_kill "$victim"
    eventually prints 100 kept_on "$spare" pair

    node_up "$victim"
    eventually prints 0 kept_on "$spare" pair
}

@test "a node that only dials out holds its own logs and those set to all, and no others" {
    node_configure hidden listen=none
    cluster_start a b hidden
    on a create ring
    on a create everywhere replicas=all
    on hidden create own
    for log in ring everywhere; do echo "$log" >>"$(mount_of a)/$log/lines"; done
    echo own >>"$(mount_of hidden)/own/lines"
    on hidden sync

    prints "$(printf 'a\nb')" sort <(on hidden where ring)
    prints ring timeout 20 cat "$(mount_of hidden)/ring/lines"
    prints 0 kept_on hidden ring
    prints 1 kept_on hidden everywhere
    prints 1 kept_on hidden own
    prints 1 kept_on b own
}
