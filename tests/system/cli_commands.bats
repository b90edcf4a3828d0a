#!/usr/bin/env bats
# The verbs that report on and administer directories, against one cluster of two.
# shellcheck disable=SC2154 # bats sets $stderr
# check: command

load lib

setup_file() {
    sandbox_open
    # On a loaded machine a peer may be slow, and that is no warning.
    node_configure a suspect-after=60s dead-after=120s
    node_configure b suspect-after=60s dead-after=120s
    cluster_start a b
}

# on_terminal COMMAND: runs it with a terminal for all three streams.
on_terminal() { TERM=xterm script --quiet --return --command "$1" /dev/null; }

# setting NODE NAME KEY...: their values, one a line.
setting() {
    on "$1" status --json | jq -r --arg name "$2" \
        '.logs + .kv + .queues | .[] | select(.name == $name).settings[$ARGS.positional[]]' \
        --args "${@:3}"
}

@test "status shows each kind of directory and the members, and says that all is well" {
    on a create shown
    on a create shown.kv
    on a create shown.queue
    on a sync
    seq 12 >>"$(mount_of a)/shown/f"
    echo value >"$(mount_of a)/shown.kv/key"
    seq 2 >>"$(mount_of a)/shown.queue/append"
    on a sync
    run -0 on a status
    [[ $output =~ shown\ +a\ +12\ +27\ B\ +0\ +1\ +0 ]] || fail "$output"
    [[ $output =~ b\ +active\ +[0-9.]+\ ms\ +127.0.0.1: ]]
    [[ $output =~ shown.kv\ +1\ +6\ B\ +0 && $output =~ shown.queue\ +2\ +0 ]] || fail "$output"
    [[ $output != *https* ]]
    says "mount    $(mount_of a)"
    says "All is well."
    on b status --json | jq -e '.name == "b" and .warnings == [] and (.peers | length) == 2 and
        (.logs[] | select(.name == "shown") | .records == 12 and .writer == "a")'
}

@test "status has colour on a terminal, unless NO_COLOR is set" {
    [[ $(NO_COLOR='' on_terminal "replfs -s $(store_of a) status") == *$'\e[32mactive'* ]]
    run -0 on_terminal "NO_COLOR=1 replfs -s $(store_of a) status"
    says active
    [[ $output$(on a status) != *$'\e'* ]]
}

@test "create and set take settings as typed, for every kind" {
    on a create typed retain-bytes=10MiB ' Retain-Age = 30d'
    on a create typed.kv replicas=2
    on a create typed.queue lease=500ms
    on a set typed acks=ALL
    on a sync
    on b set typed.queue max-attempts=3
    on a sync
    prints $'10M\n30d\nall' setting b typed retain-bytes retain-age acks
    prints 2 setting b typed.kv replicas
    prints $'3\n500ms' setting a typed.queue max-attempts lease
}

@test "a bad setting is wrong usage, and changes nothing" {
    run -2 on a create refused acks=many
    says "'many'"
    run -2 on a create refused lease=1s
    says "not a setting of a log"
    [[ ! -e $(mount_of a)/refused ]]
    on a create kept
    run -2 on a set kept reads=2 acks=9
    says "more than replicas"
    run -2 on a set kept encrypt=yes
    prints 1 setting a kept reads
}

@test "a name that exists cannot be created, and one that does not is named in the error" {
    local line
    on a create twice
    run -1 on a create twice
    says twice
    for line in 'set none acks=1' 'where none' 'graph none' 'verify none.kv' 'export none' \
        'checkpoint none c' 'merge none b' 'destroy none.queue --yes' 'key export none' \
        'token create none read'; do
        # shellcheck disable=SC2086 # the words of a command line
        run -1 on a $line
        says "'none"
    done
}

@test "destroy asks for the name on a terminal, and needs --yes elsewhere" {
    on a create doomed
    on a create doomed.kv
    run -1 on a destroy doomed <<<doomed
    says "--yes"
    run -1 on_terminal "replfs -s $(store_of a) destroy doomed" <<<y
    says "nothing was destroyed"
    on a where doomed
    on_terminal "replfs -s $(store_of a) destroy doomed" <<<doomed
    on a destroy --yes doomed.kv
    on a sync
    run -1 on b where doomed
    run -1 on b where doomed.kv
}

# Node b does not hold it, and waits only a second for the holder's answer.
shows_counts_of_lone() { on b status | grep -E '^lone +a +3 +6 B +0 +1 +0 +a$'; }

@test "where prints the holders, one a line" {
    on a create lone replicas=1
    on a create spread.kv
    prints a on a where lone
    seq 3 >>"$(mount_of a)/lone/f"
    on b sync
    eventually shows_counts_of_lone
    prints $'a\nb' sort <(on a where spread.kv 'a key&more')
    on a where lone --json | jq -e '. == ["a"]'
}

@test "a hostile name stays text in JSON, on the terminal and in Graphviz" {
    local name=$'-x "q" \\N &lt; 100% ?#\n\e[31m\xff' escaped='-x "q" \N &lt; 100%25 ?#%0A%1B[31m%FF'
    on a create -- "$name"
    echo line >>"$(mount_of a)/$name/f"
    on a checkpoint -- "$name" "$name"
    [[ -f $(mount_of a)/$name/checkpoints/$name/f ]]
    on a token create -- "$name" read
    on a status --json | jq -e --arg name "$escaped" 'any(.logs[]; .name == $name)'
    for verb in status verify 'token list'; do
        # shellcheck disable=SC2086 # a verb may be two words
        run -0 on a $verb
        says "$escaped"
    done
    run -0 on a graph -- "$name"
    says "checkpoint $escaped"
    on a graph --dot -- "$name" | dot -Tjson |
        jq -e --arg name "checkpoint $escaped" 'any(.objects[]._ldraw_[]; .text == $name)'
}

@test "a log goes through export, verify --file and import to a store of its own" {
    local id
    on a create saved
    seq 5000 >>"$(mount_of a)/saved/numbers"
    head -c 5M /dev/urandom | tee "$SANDBOX/noise" >"$(mount_of a)/saved/noise"
    id=$(sed -n 's/^id: //p' "$(mount_of a)/saved/status")
    on a export saved >"$SANDBOX/saved.bundle"

    run -0 replfs verify --file "$SANDBOX/saved.bundle" --id "$id"
    says "id: $id"
    run -1 replfs verify --file "$SANDBOX/saved.bundle" --id "${id//[0-9]/f}"
    says "not of that log"
    run -1 replfs verify --file <(head -c -1 "$SANDBOX/saved.bundle")

    node_up restored
    run -1 on restored import <(head -c 4M "$SANDBOX/saved.bundle")
    on restored import <"$SANDBOX/saved.bundle"
    on restored import "$SANDBOX/saved.bundle"
    cmp <(seq 5000) "$(mount_of restored)/saved/numbers"
    cmp "$SANDBOX/noise" "$(mount_of restored)/saved/noise"
    on restored verify --json | jq -e '.ok and .directories[0].checked > 0'
    node_stop restored
}

@test "export fails on a full disk, to a terminal, and for a queue" {
    on a create unsaved
    on a create unsaved.queue
    run -1 sh -c "replfs -s $(store_of a) export unsaved >/dev/full"
    says "No space left"
    run -2 on_terminal "replfs -s $(store_of a) export unsaved"
    run -1 --separate-stderr on a export unsaved.queue
    [[ -z $output && $stderr == *"queue cannot be exported"* ]]
}

@test "long work shows progress on a terminal alone" {
    on a create paced
    echo line >>"$(mount_of a)/paced/f"
    run -0 on_terminal "replfs -s $(store_of a) export paced >$SANDBOX/paced.bundle"
    says "exporting: "
    run -0 --separate-stderr on a import "$SANDBOX/paced.bundle"
    [[ -z $stderr ]]
}

@test "a key pasted with spaces and a line break moves the right to write" {
    local key
    on a create moved
    echo first >>"$(mount_of a)/moved/f"
    on a sync
    run -1 on b key export moved
    run -1 on b key import <<<"not a key"
    key=$(on a key export moved)
    run -0 on b key import <<<"  ${key:0:30}"$'\r\n'"${key:30} "
    says moved
    echo second >>"$(mount_of b)/moved/f"
    eventually prints $'first\nsecond' cat "$(mount_of a)/moved/f"
}

@test "an invitation works once, however it was pasted, and its node can leave or be removed" {
    local token
    node_start c
    node_start d
    token=$(on a invite)
    [[ $token =~ ^[^[:space:]]+$ ]]
    run -1 on c join "${token:0:40}"
    run -0 on c join - <<<"  ${token:0:30}"$'\r\n'"${token:30} "
    says "3 nodes"
    run -1 on d join "$token"
    says "already used"
    token=$(on b invite --json | jq -r .token)
    on d join "${token:0:30}" "${token:30}"

    run -0 on c leave
    says "left the cluster"
    node_reap c
    run -1 on a remove nobody
    says nobody
    eventually sees a d active
    on a remove d
    on a sync
    on b peers --json | jq -e '[.[] | select(.standing == "member").name] | sort == ["a", "b"]'
    node_stop d
}

@test "an archive that missed trimmed records draws them as such, and exports what only it has" {
    local log i
    log=$(mount_of a)/trimmed
    node_configure archive keep-all=yes
    node_start archive
    node_join archive a
    on a create trimmed retain-bytes=1M
    seq 100 >>"$log/f"
    on a checkpoint trimmed early
    on a sync
    node_stop archive
    # One record each, where a slow write through the mount would make more.
    head -c 900K /dev/urandom >"$SANDBOX/part"
    for i in 1 2 3 4; do
        api a "/v1/logs/trimmed/records?file=noise$i" --fail --data-binary "@$SANDBOX/part"
    done
    eventually test -e "$(mount_of b)/trimmed/records/104"
    for i in a b; do eventually not test -e "$(mount_of "$i")/trimmed/records/101"; done
    node_start archive
    on archive sync

    run -0 on archive graph trimmed
    [[ $output == *$'o  records 1-100\n  #  checkpoint early\n  :  trimmed: record'*101*$'\n  o  '* ]]
    on archive graph trimmed --dot | dot -Tplain | grep 'trimmed: record.* dashed'
    [[ $(on archive status) != *"open hole"* ]]
    api archive /v1/logs/trimmed/heads | jq -e '[.heads[].records[].number] == [104, 100]'
    on archive export trimmed | replfs verify --file - | grep -x 'holds: records 1-100'
    node_stop archive
    on a remove archive
}

@test "sync and status name a peer that has stopped" {
    on b stop --back-in 1h
    node_reap b
    eventually sees a b away
    [[ $(on a peers) == *"back in "* ]]
    on a create missed
    run -1 on a sync --timeout 300ms
    says "b is behind"
    run -1 --separate-stderr on a sync --timeout 300ms --json
    jq -e '.agreed == false and .behind[0].name == "b"' <<<"$output"
    node_up b
    on b sync
    [[ -d $(mount_of b)/missed ]]
}
