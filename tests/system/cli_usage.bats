#!/usr/bin/env bats
# The command line itself: help, wrong usage, and what works with no daemon.
# shellcheck disable=SC2154 # bats sets $stderr
# check: command

load lib

setup_file() { sandbox_open; }

verbs() { replfs --help | sed -nE 's/^  ([a-z]+( [a-z]+)?)( .*)?$/\1/p'; }

# help_of VERB: asks the command once for the whole file, as it is slow to start under a sanitizer.
help_of() {
    local kept=$BATS_FILE_TMPDIR/$1.help
    # shellcheck disable=SC2086 # a verb may be two words
    [[ -e $kept ]] || replfs $1 --help >"$kept"
    printf '%s\n' "$(<"$kept")"
}

@test "--help lists every command, and each has its own help and a place in the manual" {
    local verb listed manual
    listed=$'\n'$(verbs)$'\n'
    manual=$(<"$TOP/docs/man/replfs.1.scd")
    for verb in mount unmount start stop status peers invite join leave remove create set destroy \
        sync checkpoint merge graph verify export import 'key export' 'key import' where \
        'token create' 'token revoke' 'token list' forward; do
        [[ $listed == *$'\n'"$verb"$'\n'* ]] || fail "'$verb' is not in the help"
        [[ $(help_of "$verb") == "Usage: replfs $verb "* ]]
        [[ $manual == *$'\n'"*$verb*"* ]] || fail "'$verb' is not in the manual"
    done
    prints "$(help_of sync)" replfs help sync
    [[ $(replfs start -h) == *"--listen HOST:PORT"* ]]
}

@test "the manual has every option of the help" {
    local verb option manual count=0
    manual=$(<"$TOP/docs/man/replfs.1.scd")
    while read -r verb; do
        [[ $verb != start && $verb != forward ]] || continue
        for option in $(help_of "$verb" | sed -nE 's/^  (-., |    )(--[a-z-]+).*/\2/p'); do
            [[ $manual == *"*$option*"* ]] || fail "$verb $option is missing"
            count=$((count + 1))
        done
    done < <(verbs)
    ((count > 0))
}

@test "--version prints the name and the version" {
    [[ $(replfs --version) =~ ^replfs\ [0-9]+\.[0-9]+\.[0-9]+$ ]]
}

@test "wrong usage exits with 2, says why on standard error, and makes nothing" {
    local line words
    cd "$SANDBOX"
    while IFS='|' read -r line reason; do
        read -ra words <<<"$line"
        run -2 --separate-stderr replfs "${words[@]}"
        [[ -z $output && $stderr == *"$reason"* ]] || fail "replfs $line: $output$stderr"
    done <<'END'
|Usage: replfs DIR
stauts|neither a command nor a folder
--frobnicate|not an option
status --frobnicate|not an option of 'status'
status extra|takes no arguments
status --json=yes|takes no value
status --store|needs a value
mount|needs DIR
mount a b|takes one DIR
mount m -o allow_root|not a mount option
mount m --log a/b|cannot hold '/'
token|token create NAME
token mint x|token create NAME
token create door admin|neither 'read' nor 'write'
set door|needs NAME KEY=VALUE
create a/b|has no '/'
create ..|is not '.' or '..'
sync --timeout soon|'soon'
stop --back-in 5|'5'
invite --expires 0|more than 0
start --heartbeat fast|'fast'
start --listen nowhere|HOST:PORT
start --colour blue|not an option of 'start'
graph door --dot --json|not both
verify door --file f|neither NAME
verify --id 12|goes with --file
END
    prints "" ls "$SANDBOX"
}

@test "without a daemon a command fails, names the fix, and makes no store" {
    local verb
    for verb in status peers invite sync verify leave; do
        run -1 replfs "$verb"
        says "no daemon runs on the store $REPLFS_STORE; start one with 'replfs start'"
    done
    run -0 replfs stop
    [[ ! -e $REPLFS_STORE ]]
}

@test "the store is given before or after the verb, else by REPLFS_STORE" {
    local line
    cd "$SANDBOX"
    for line in '-s here status' 'status -s here' '--store here status' 'status --store=here' \
        '-shere status' '--json token -s here list'; do
        # shellcheck disable=SC2086 # the words of a command line
        run -1 replfs $line
        says "store $SANDBOX/here;"
    done
    REPLFS_STORE=$SANDBOX/there run -1 replfs status
    says "store $SANDBOX/there;"
}

@test "what a user typed reaches the terminal with its controls escaped" {
    run -2 replfs $'\e]0;title\a'
    says "'%1B]0;title%07'"
    run -1 replfs -s "$SANDBOX/"$'\e[2J' status
    says "%1B[2J"
}

@test "output that cannot be written is a failure" {
    run -1 sh -c 'replfs --help >/dev/full'
    says "No space left"
}

@test "verify --file needs no store, and refuses what is no bundle" {
    run -1 replfs verify --file "$SANDBOX/absent"
    says "cannot open"
    run -1 replfs verify --file "$TOP/configure.ac"
    says "bundle"
    run -1 --separate-stderr replfs verify --json --file - </dev/null
    jq -e '.ok == false and (.error | length > 0)' <<<"$output"
    [[ ! -e $REPLFS_STORE ]]
}
