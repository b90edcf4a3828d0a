#!/usr/bin/env bats
# The Debian package.

load lib

setup_file() {
    work_open
    env -u CFLAGS DEB_BUILD_OPTIONS="nocheck noautodbgsym parallel=$(nproc)" \
        DEB_CFLAGS_APPEND='-Og -g0' "$WORK/clone/contrib/debian/build" "$WORK"
}

@test "lintian finds no error" {
    lintian --fail-on error "$WORK"/replfs_*.deb
}

@test "the programs are hardened" {
    dpkg-deb --extract "$WORK"/replfs_*.deb "$WORK/contents"
    for program in replfs replfsd; do
        readelf --wide --dynamic --segments --dyn-syms "$WORK/contents/usr/bin/$program" >"$WORK/elf"
        grep -q 'Flags:.* NOW.* PIE' "$WORK/elf"
        grep -q GNU_RELRO "$WORK/elf"
        grep -q __stack_chk_fail "$WORK/elf"
        grep -q printf_chk "$WORK/elf"
    done
}

@test "the package installs, does the main job for root and for a user, and purges" {
    privately <<'END'
# Images for containers tell dpkg to leave documents out. A trigger would index every man page.
dpkg --no-triggers --path-include='*' --install "$WORK"/replfs_*.deb
[ -z "$(find /etc/systemd -name replfs.service)" ]
use_installation /usr
dpkg --no-triggers --purge replfs
[ ! -e /usr/bin/replfs ]
[ ! -L /sbin/mount.replfs ]
[ -d /var/lib/replfs/data ]
END
}
