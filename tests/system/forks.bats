#!/usr/bin/env bats
# Restored backups and cloned nodes: when a log forks, and how its histories are brought together.

load lib

setup() {
    test_begin
    A=$(mount_of a)/door
    # A writer that gives up on slow peers appends without catching up.
    node_configure a suspect-after=60s dead-after=120s ack-timeout=30s
    cluster_start a b c
    mkdir "$A"
    echo shared >>"$A/f"
    on a sync
    node_stop a
    cp -a "$(store_of a)" "$SANDBOX/backup"
    node_up a
    printf '%s\n' later1 later2 >>"$A/f"
    on a sync
}

restore() {
    node_stop a
    rm -r "$(store_of a)"
    cp -a "$SANDBOX/backup" "$(store_of a)"
}

# Leaves main as shared, later1, later2, and sets $BRANCH to the one of shared, offline.
fork_offline() {
    restore
    node_stop b
    node_stop c
    node_up a
    echo offline >>"$A/f"
    node_up b
    node_up c
    eventually all_active a b c
    on a sync
    BRANCH=$(find "$A/branches" -mindepth 1 -maxdepth 1 -name '[0-9]*' -printf %f)
    [[ $BRANCH =~ ^0*2-[0-9a-f]+$ ]] || fail "branches: $(ls "$A/branches")"
}

# everywhere TEXT COMMAND PATH: for the path in the log, on each node.
everywhere() {
    local node
    for node in a b c; do prints "$1" "$2" "$(mount_of "$node")/door/$3" || return; done
}

warnings() { on "$1" status --json | jq -r '.warnings[]'; }

@test "a restored writer with peers in reach catches up before it appends, and does not fork" {
    restore
    node_up a
    echo next >>"$A/f"
    on a sync
    everywhere $'shared\nlater1\nlater2\nnext' cat f
    everywhere main ls branches
}

@test "a restored writer that appends offline forks, every node has both, and merge joins them" {
    fork_offline
    everywhere "$BRANCH"$'\nmain' ls branches
    everywhere $'shared\nlater1\nlater2' cat f
    everywhere $'shared\noffline' cat "branches/$BRANCH/f"
    [[ $(warnings c) == *door*"replfs merge"* ]] || fail "$(warnings c)"
    api b '/v1/logs/door/heads?last=2' | jq -e '[.heads[] | [.main, .records[].body]] | sort ==
        [[false, "shared\n", "offline\n"], [true, "later1\n", "later2\n"]]'
    prints offline api c "/v1/logs/door/records/$BRANCH"
    prints "
main
  o  record 1
  |\\ fork to $BRANCH
  o  records 2-3

$BRANCH, live, from main after record 1
  o  record 2" sed 1d <(on b graph door)
    on b graph door --dot | dot -Tplain | grep "^edge \"main 1\" \"$BRANCH\""

    run -1 on b merge door "$BRANCH"
    run -1 on a merge door 9-00000000
    run -0 on a merge door "$BRANCH"
    says "1 record "
    run -0 on a merge door "$BRANCH"
    says "0 records"
    on a sync
    everywhere $'shared\nlater1\nlater2\noffline' cat f
    everywhere main ls branches
    everywhere "$BRANCH" ls branches/.closed
    [[ $(warnings c) != *door* ]]
}

@test "a checkpoint makes the shorter history main and closes the other, which stays readable" {
    fork_offline
    on a checkpoint door settled --at "$BRANCH"
    echo next >>"$A/f"
    on a sync
    everywhere main ls branches
    everywhere $'shared\noffline\nnext' cat f
    everywhere $'shared\noffline' cat checkpoints/settled/f
    prints $'shared\nlater1\nlater2' cat "$(mount_of c)"/door/branches/.closed/*/f
    on c graph door --json | jq -e '[.branches[].closed] == [false, true] and
        [.checkpoints[] | [.name, .branch, .last]] == [["settled", "main", 2]]'
    run -1 on a checkpoint door settled
    on c verify
}

has_every_line() {
    local wanted
    wanted=$(printf '%s\n' shared later1 later2 {original,clone}{1..5} | sort)
    prints "$wanted" sort -u "$(mount_of "$1")"/door/branches/*/f
}

warns_of_clone() { [[ $(warnings b) =~ clone|copies ]]; }

@test "two copies of one store that run at once lose nothing and cause a warning" {
    local i node
    cp -a "$SANDBOX/backup" "$(store_of clone)"
    node_up clone --listen "127.0.0.1:$(free_port)"
    for i in {1..5}; do
        echo "original$i" >>"$A/f"
        echo "clone$i" >>"$(mount_of clone)/door/f"
    done
    for node in b c a clone; do eventually has_every_line "$node"; done
    eventually warns_of_clone
}
