# shellcheck shell=bash
# Helpers for the tests that build and install replfs outside the checkout, in $WORK.

bats_require_minimum_version 1.5.0

TOP=$(cd "${BASH_SOURCE[0]%/*}/../.." && pwd)

# Makes $WORK/origin.git from the tree as it stands, and clones it into $WORK/clone.
work_open() {
    WORK=$(realpath "$(mktemp -d "${TMPDIR:-/tmp}/replfs-install.XXXXXX")")
    chmod 755 "$WORK"
    # These builds test the packaging and happen once, so they need be neither fast nor repeatable.
    export WORK CFLAGS='-O0 -pipe' CONFIG_SITE=$WORK/config.site
    echo enable_dependency_tracking=no >"$CONFIG_SITE"
    local git=(git --git-dir="$WORK/origin.git" --work-tree="$TOP")
    git init --quiet --bare --initial-branch=main "$WORK/origin.git"
    "${git[@]}" add --all
    "${git[@]}" -c user.name=test -c user.email=test@replfs.invalid commit --quiet -m test
    git clone --quiet "file://$WORK/origin.git" "$WORK/clone"
    cp "$TOP/tests/install/main-job" "$WORK/"
}

teardown_file() {
    [[ -z ${WORK:-} ]] || rm -rf --one-file-system "$WORK"
}

# Runs the script on standard input on a private machine, with the functions below.
privately() {
    local script
    script=$(declare -f as_tester use_installation && cat)
    timeout -k 5 500 "$TOP/tests/install/private-machine" bash -euxo pipefail -c "$script" \
        </dev/null 3>&-
}

as_tester() {
    setpriv --reuid tester --regid tester --init-groups --reset-env "$@"
}

# use_installation PREFIX: all that an installation for the whole system promises.
use_installation() {
    [ "$(command -v replfs)" = "$1/bin/replfs" ]
    "$WORK/main-job" /srv/job
    as_tester "$WORK/main-job" /srv/tester/job
    [ -d /var/lib/replfs/data ]
    [ -d /srv/tester/.local/share/replfs/data ]

    mkdir /srv/replfs
    mount -t replfs /var/lib/replfs /srv/replfs
    cmp /srv/job/input /srv/replfs/door/events.log
    umount /srv/replfs
    cat "$1/share/doc/replfs/recipes/fstab" >>/etc/fstab
    mount /srv/replfs
    as_tester cmp /srv/job/input /srv/replfs/door/events.log
    replfs stop

    for page in 1:replfs 5:replfs.conf 7:replfs 8:replfsd; do
        [[ $(man --warnings "${page%:*}" "${page#*:}" 2>/srv/warnings) == *NAME* ]]
        cmp /dev/null /srv/warnings
    done
    systemd-analyze verify replfs.service 2>&1 | cmp /dev/null -
    XDG_RUNTIME_DIR=/run systemd-analyze --user verify replfs.service 2>&1 | cmp /dev/null -
}
