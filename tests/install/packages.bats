#!/usr/bin/env bats
# contrib/install-packages, with a stand-in for apt-get, as a private machine has no network.

load lib

setup_file() { work_open; }

@test "only what is missing gets installed, while services are forbidden to start" {
    privately <<'END'
rm -f /usr/sbin/policy-rc.d
printf '%s\n' '#!/bin/sh' '/usr/sbin/policy-rc.d; echo "$? $*" >>/srv/calls' >/usr/local/bin/apt-get
chmod +x /usr/local/bin/apt-get

"$WORK/clone/contrib/install-packages" --build bash
[ ! -e /srv/calls ]
"$WORK/clone/contrib/install-packages" --build absent-package
grep -q '^101 .* install --no-install-recommends absent-package$' /srv/calls
[ ! -e /usr/sbin/policy-rc.d ]
END
}

@test "an ordinary user goes through sudo, or is told what root should run" {
    privately <<'END'
rm -f /usr/bin/sudo
as_tester "$WORK/clone/contrib/install-packages" bash absent-package 2>/srv/said && false
grep -q 'apt-get install absent-package$' /srv/said

printf '%s\n' '#!/bin/sh' 'echo "sudo $*"' >/usr/local/bin/sudo
chmod +x /usr/local/bin/sudo
[[ $(as_tester "$WORK/clone/contrib/install-packages" bash absent-package) == sudo*' absent-package' ]]
END
}
