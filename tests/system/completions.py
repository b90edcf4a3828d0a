"""Types lines into an interactive shell, presses Tab, and compares what the line becomes.

Usage: completions.py bash|zsh COMPLETIONS_FOLDER, with lines of TYPED|COMPLETED on standard input.
"""

import os
import pty
import re
import select
import shlex
import sys

PATIENCE_SECONDS = 30

# The completions give the daemon two seconds, which a loaded machine may need several times over.
NO_TIME_LIMIT = 'timeout() { shift; "$@"; }'

# Ctrl-T prints the line between marks and empties it.
SHELLS = {
    "bash": (
        ["bash", "--norc", "--noprofile"],
        "source {folder}/replfs.bash; "
        'show() {{ printf "\\n<%s%s>\\n" "<" "$READLINE_LINE>"; READLINE_LINE=; }}; '
        "bind -x '\"\\C-t\": show'",
    ),
    "zsh": (
        ["zsh", "--no-rcs"],
        "fpath=({folder} $fpath); autoload compinit; compinit -u -D; bindkey -e; "
        'show() {{ printf "\\n<%s%s>\\n" "<" "$BUFFER>"; BUFFER=; }}; '
        "zle -N show; bindkey '^T' show",
    ),
}


def read_marked(terminal: int) -> str:
    seen = ""
    while not (marked := re.search(r"<<(.*)>>", seen)):
        if not select.select([terminal], [], [], PATIENCE_SECONDS)[0]:
            sys.exit(f"the shell went silent after: {seen!r}")
        seen += os.read(terminal, 4096).decode(errors="replace")
    return marked[1].rstrip()


def main() -> int:
    command, setup = SHELLS[sys.argv[1]]
    cases = [line.rstrip("\n").split("|") for line in sys.stdin]
    pid, terminal = pty.fork()
    if pid == 0:
        os.execvpe(command[0], command, {**os.environ, "TERM": "xterm", "HISTFILE": ""})

    setup = setup.format(folder=shlex.quote(sys.argv[2]))
    os.write(terminal, f"{NO_TIME_LIMIT}; {setup}; echo '<''<ready>''>'\n".encode())
    read_marked(terminal)
    failures = 0
    for typed, wanted in cases:
        os.write(terminal, f"{typed}\t\x14".encode())
        if (got := read_marked(terminal)) != wanted:
            print(f"{typed!r} became {got!r}, not {wanted!r}")
            failures += 1
    os.close(terminal)
    os.waitpid(pid, 0)
    return 1 if failures or not cases else 0


if __name__ == "__main__":
    sys.exit(main())
