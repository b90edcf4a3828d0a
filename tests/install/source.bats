#!/usr/bin/env bats
# A clone and the tarball. Each test builds on the one before, to spare the compiler.

load lib

setup_file() { work_open; }

@test "the quickstart runs from a fresh clone, runs again, and stops" {
    privately <<'END'
cd "$WORK/clone"
demo="/srv/my demo"
contrib/quickstart "$demo" | tee /srv/said
grep -qF "$(tail -n 1 "$demo"/b/demo/stream)" /srv/said
cmp /var/log/dpkg.log "$demo/b/demo/dpkg.log"

sed -n '/^Try next/,/^$/{/follow/d; s/^    //p}' /srv/said | bash -e
[ "$(cat "$demo/b/demo/notes.txt")" = hello ]

contrib/quickstart "$demo"
cat /var/log/dpkg.log{,} | cmp - "$demo/b/demo/dpkg.log"
tail -n 1 /srv/said | bash -e
[ -z "$(findmnt -t fuse.replfs | grep /srv/)$(pgrep -x replfsd -r R,S,D)" ]
[ -z "$(git status --porcelain)" ]
END
}

@test "the README's example prints what the README shows" {
    privately <<'END'
cd "$WORK/clone"
export HOME=/srv/home
contrib/quickstart
tests/system/tools/run_example.py README.md
contrib/quickstart --stop
END
}

@test "the quickstart works for an ordinary user whose first port is taken" {
    privately <<'END'
cp -a "$WORK/clone" /srv/tester/replfs
chown -R tester: /srv/tester/replfs
cd /srv/tester/replfs
build/replfs -s /srv/other start --listen 127.0.0.1:7400
as_tester contrib/quickstart
as_tester test -s /srv/tester/replfs-demo/b/demo/latest
as_tester contrib/quickstart --stop
[ -z "$(ls -A /srv/tester/replfs-demo/b)" ]
END
}

@test "a clone installs, does the main job for root and for a user, and uninstalls" {
    privately <<'END'
make -C "$WORK/clone/build" install
use_installation /usr/local
make -C "$WORK/clone/build" uninstall
[ -z "$(find /usr/local/{bin,lib/systemd,share/doc,share/man} /sbin/ -name '*replfs*')" ]
END
}

@test "an installation with another prefix stays inside DESTDIR, and works from there" {
    local root=$WORK/staged/opt/logs
    make -C "$WORK/clone/build" install prefix=/opt/logs DESTDIR="$WORK/staged"
    [ -z "$(find "$WORK/staged" ! -type d ! -path "$root/*")" ]
    [ "$(readlink "$root/sbin/mount.replfs")" = /opt/logs/bin/replfs ]
    grep -q '^ExecStart=/opt/logs/bin/replfsd' "$root/lib/systemd/system/replfs.service"
    privately <<'END'
PATH=$WORK/staged/opt/logs/bin:$PATH "$WORK/main-job" /srv/job
END
    make -C "$WORK/clone/build" uninstall prefix=/opt/logs DESTDIR="$WORK/staged"
    [ -z "$(find "$WORK/staged" ! -type d)" ]
}

@test "distcheck passes, and the tarball holds every file of the project" {
    # contrib/check runs all the tests itself; here one shows that `make check` works.
    local one=tests/unit/units_test
    make -C "$WORK/clone/build" -j "$(nproc)" distcheck TESTS=$one check_PROGRAMS=$one \
        check_LIBRARIES=
    tar -C "$WORK" -xf "$WORK"/clone/build/replfs-*.tar.gz
    cd "$WORK"/replfs-*/
    git -C "$WORK/clone" ls-files -z src fuse daemon tests contrib docs | xargs -0 ls >/dev/null
}

@test "the tarball installs, and does the main job for root and for a user" {
    cd "$WORK"/replfs-*/
    ./configure
    make -j "$(nproc)"
    privately <<'END'
make install
use_installation /usr/local
END
}
