# shellcheck shell=bash
# bash completion for replfs. Options come from the program's help, and names from its daemon.

# Prints the names of one kind (logs, kv, queues, peers) or of every directory.
_replfs_names() {
    local pattern=${1:-logs|kv|queues} line section=
    while IFS= read -r line; do
        [[ $line =~ ^\ \ \"([a-z_]+)\": ]] && section=${BASH_REMATCH[1]}
        if [[ $section =~ ^($pattern)$ && $line =~ ^\ {6}\"name\":\ \"([^\"\\%]*)\",?$ ]]; then
            printf '%s\n' "${BASH_REMATCH[1]}"
        fi
    done < <(_replfs_ask status --json)
}

_replfs_ask() { timeout 2 "$program" "${store[@]}" "$@" 2>/dev/null; }

# Offers the lines of standard input. Names are never expanded, whatever they hold.
_replfs_offer() {
    local word
    while IFS= read -r word; do
        printf -v word %q "$word"
        [[ $word != "$current"* ]] || COMPREPLY+=("$word")
    done
    [[ ${COMPREPLY[0]-} != *= ]] || compopt -o nospace 2>/dev/null || true
}

_replfs_words() { _replfs_offer < <(printf '%s\n' "$@"); }

_replfs_paths() {
    compopt -o filenames 2>/dev/null
    mapfile -t -O "${#COMPREPLY[@]}" COMPREPLY < <(compgen "$1" -- "$current")
}

_replfs_settings() {
    case $1 in
    *.kv) _replfs_words {replicas,acks,reads}= ;;
    *.queue) _replfs_words {failures,min-rtt,lease,max-attempts,max-messages}= ;;
    *) _replfs_words {replicas,acks,reads,retain-age,retain-bytes,writer-keeps,encrypt}= ;;
    esac
}

_replfs_operand() {
    case ${words[*]:0:2}:${#words[@]} in
    :0)
        _replfs_offer < <(_replfs_ask --help | sed -n 's/^  \([a-z][a-z]*\) .*/\1/p' | uniq)
        [[ $current != *[./~]* ]] || _replfs_paths -d
        ;;
    key:1) _replfs_words export import ;;
    token:1) _replfs_words create revoke list ;;
    mount:1 | unmount:1) _replfs_paths -d ;;
    import:1) _replfs_paths -f ;;
    remove:1) _replfs_offer < <(_replfs_names peers) ;;
    forward:1) _replfs_offer < <(_replfs_names queues) ;;
    export:1) _replfs_offer < <(_replfs_names 'logs|kv') ;;
    checkpoint:1 | merge:1 | graph:1 | 'key export:2') _replfs_offer < <(_replfs_names logs) ;;
    set:1 | destroy:1 | where:1 | verify:1 | 'token create:2') _replfs_offer < <(_replfs_names) ;;
    'token create:3') _replfs_words read write ;;
    'token revoke:2') _replfs_offer < <(_replfs_ask token list | sed '1d; s/ .*//') ;;
    merge\ *:2) _replfs_offer < <(_replfs_branches) ;;
    create\ * | set\ *) _replfs_settings "${words[1]}" ;;
    esac
}

_replfs_branches() { _replfs_ask graph "${words[1]-}" | sed -n 's/^\([0-9][^,]*\), live.*/\1/p'; }

_replfs() {
    local program=${1/#\~/$HOME} current=${COMP_WORDS[COMP_CWORD]} store=() words=() i word
    local help option=
    COMPREPLY=()
    for ((i = 1; i < COMP_CWORD; i++)); do
        word=${COMP_WORDS[i]}
        if [[ $word == = ]]; then
            [[ -n $option ]] || option='='
        elif [[ -n $option ]]; then
            [[ $option != -s && $option != --store ]] || store=(-s "${word/#\~/$HOME}")
            option=
        elif [[ $word == -* ]]; then
            # In the help, one space after an option means that a placeholder follows.
            help=$(_replfs_ask "${words[@]:0:2}" --help)
            [[ ! $help =~ $'\n'\ +(-.,\ )?"$word"(,\ --[a-z]+)?\ [A-Za-z] ]] || option=$word
        else
            words+=("$word")
        fi
    done
    if [[ $current == = ]]; then
        current=
        option=${option:-=}
    fi

    case $option in
    -s | --store) _replfs_paths -d ;;
    --file | --api-cert | --api-key) _replfs_paths -f ;;
    --log) _replfs_offer < <(_replfs_names logs) ;;
    --at) _replfs_offer < <(_replfs_branches) ;;
    --reconcile) _replfs_words graph set ;;
    --log-level) _replfs_words error warning info debug ;;
    -o | --options) _replfs_words ro allow_other noexec noatime sync log= ;;
    ?*) ;;
    *)
        if [[ $current == -* ]]; then
            _replfs_offer < <(_replfs_ask "${words[@]:0:2}" --help |
                sed -n 's/^  \(-., \|    \)\(--[a-z-]*\).*/\2/p')
        else
            _replfs_operand
        fi
        ;;
    esac
}

complete -F _replfs replfs
