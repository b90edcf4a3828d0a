#!/usr/bin/env bats
# Completion in real interactive shells, with a daemon to ask for names.
# shellcheck disable=SC2016 # for the shells under test

load lib

setup_file() {
    local name
    sandbox_open
    node_start a
    for name in door 'two words' '$(touch ran)' carts.kv sms.queue; do on a create "$name"; done
    mkdir "$SANDBOX/folder"
}

# completes SHELL: standard input has lines of TYPED|COMPLETED. Each is typed with a Tab after it.
completes() {
    cd "$SANDBOX" || return
    REPLFS_STORE=$(store_of a) python3 "$TOP/tests/system/completions.py" "$1" \
        "$TOP/contrib/completions" || return
    [[ ! -e ran ]]
}

cases() {
    cat <<'END'
replfs check|replfs checkpoint
replfs --vers|replfs --version
replfs token rev|replfs token revoke
replfs token create door w|replfs token create door write
replfs start --api-l|replfs start --api-listen
replfs start --reconcile g|replfs start --reconcile graph
replfs sync --t|replfs sync --timeout
replfs graph do|replfs graph door
replfs graph --dot do|replfs graph --dot door
replfs graph tw|replfs graph two\ words
replfs graph car|replfs graph car
replfs where car|replfs where carts.kv
replfs forward s|replfs forward sms.queue
replfs key export d|replfs key export door
replfs set door retain-a|replfs set door retain-age=
replfs set sms.queue l|replfs set sms.queue lease=
replfs -s a.store verify d|replfs -s a.store verify door
replfs -s folder verify d|replfs -s folder verify d
replfs mount --log d|replfs mount --log door
replfs mount fol|replfs mount folder/
END
}

@test "bash completes commands, options, names and settings" {
    cases | completes bash
}

@test "zsh completes commands, options, names and settings" {
    cases | completes zsh
}
