#!/usr/bin/env bats
# Mounting and unmounting: as root and not, from fstab, over a dead mount, and set-up mistakes.
# shellcheck disable=SC2016 # scripts for an inner shell

load lib

# isolated SCRIPT: runs it in a mount namespace of its own, where /dev/fuse is open to all as on a
# desktop, /etc/fuse.conf is empty, and `as_nobody` runs a command with no privilege in $PWD.
isolated() {
    mkdir -p "$SANDBOX/bin" "$SANDBOX/dev" "$SANDBOX/home"
    cp "$REPLFS_BUILD/replfs" "$REPLFS_BUILD/replfsd" "$SANDBOX/bin"
    chown nobody "$SANDBOX/home"
    cat >"$SANDBOX/isolated.sh" <<'END'
set -eu
mount -t tmpfs tmpfs "$SANDBOX/dev"
cp -a /dev/fuse /dev/null /dev/urandom "$SANDBOX/dev"
chmod 666 "$SANDBOX/dev/fuse"
mount --bind "$SANDBOX/dev" /dev
install -m 644 /dev/null "$SANDBOX/fuse.conf"
mount --bind "$SANDBOX/fuse.conf" /etc/fuse.conf
cd "$SANDBOX/home"
export PATH=$SANDBOX/bin:$PATH HOME=$PWD
unset REPLFS_STORE XDG_DATA_HOME
as_nobody() { setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }
END
    # Only the sandbox's mounts: copies of other tests' would keep those alive.
    timeout 60 unshare --mount --propagation private bash -c "
        umount --all --lazy --types fuse.replfs 2>/dev/null
        source '$SANDBOX/isolated.sh'
        $1"
}

@test "replfs DIR makes the folder and the store, starts the daemon, and may be repeated" {
    run -0 replfs "$SANDBOX/logs.mnt"
    [[ -z $output ]]
    prints "$REPLFS_STORE fuse.replfs" findmnt -rno SOURCE,FSTYPE "$SANDBOX/logs.mnt"
    mkdir "$SANDBOX/logs.mnt/door"
    cd "$SANDBOX"
    run -0 replfs logs.mnt/
    says "already mounted"
    run -1 replfs logs.mnt --log door
    says "already has another mount"
    run -1 replfs logs.mnt -s other.store
    says "of the store $REPLFS_STORE"
    replfs unmount logs.mnt
    not is_mounted "$SANDBOX/logs.mnt"
    prints door jq -r '.logs[].name' <(replfs status --json)
}

@test "after kill -9 the same command clears the dead mount and serves all that was acknowledged" {
    local held
    replfs "$SANDBOX/logs.mnt/"
    mkdir "$SANDBOX/logs.mnt/door"
    seq 1000 >>"$SANDBOX/logs.mnt/door/f"
    exec {held}<"$SANDBOX/logs.mnt/door/f"
    kill -KILL "$(<"$REPLFS_STORE/replfsd.pid")"
    eventually not stat -f "$SANDBOX/logs.mnt"
    replfs "$SANDBOX/logs.mnt/"
    exec {held}<&-
    cmp <(seq 1000) "$SANDBOX/logs.mnt/door/f"
    prints 1 grep -cF " $SANDBOX/logs.mnt " /proc/self/mounts

    kill -KILL "$(<"$REPLFS_STORE/replfsd.pid")"
    eventually not stat -f "$SANDBOX/logs.mnt"
    replfs unmount "$SANDBOX/logs.mnt/"
    not is_mounted "$SANDBOX/logs.mnt"
}

@test "status names a dead mount, and stop clears it" {
    node_up a
    node_kill a
    node_start a
    run -0 on a status
    says "the mount $(mount_of a) lost its daemon"
    on a stop
    not is_mounted "$(mount_of a)"
}

@test "unmount refuses a mount in use unless lazy, and anything that is not replfs" {
    local held
    node_up a
    mkdir "$(mount_of a)/door"
    exec {held}>>"$(mount_of a)/door/f"
    run -1 replfs unmount "$(mount_of a)"
    says "in use"
    replfs unmount --lazy "$(mount_of a)"
    echo late >&"$held"
    exec {held}>&-
    run -1 replfs unmount "$(mount_of a)"
    says "not a mount of replfs"
    node_mount a
    prints late cat "$(mount_of a)/door/f"
}

@test "--log mounts one log, and one that does not exist leaves no mount" {
    node_start a
    run -1 node_mount a --log door
    says door
    not is_mounted "$(mount_of a)"
    on a create door
    node_mount a --log door
    echo line >>"$(mount_of a)/f"
    prints line cat "$(mount_of a)/latest"
}

@test "mount.replfs takes what mount(8) passes, in a bare environment" {
    local store="$SANDBOX/odd, name.store"
    ln -s "$REPLFS_BUILD/replfs" "$SANDBOX/mount.replfs"
    replfs -s "$store" start --syslog no
    replfs -s "$store" create door
    "$SANDBOX/mount.replfs" "$store" "$SANDBOX/a.mnt" -f -o rw
    not is_mounted "$SANDBOX/a.mnt"
    env -i "$SANDBOX/mount.replfs" "$store" "$SANDBOX/a.mnt" -s -n \
        -o rw,noexec,nofail,_netdev,x-systemd.automount,dev,suid,unheard-of,log=door
    [[ $(findmnt -no OPTIONS "$SANDBOX/a.mnt") == rw,nosuid,nodev,noexec,* ]]
    [[ -f $SANDBOX/a.mnt/status ]]
    mkdir "$SANDBOX/b.mnt"
    mount.fuse3 "$store" "$SANDBOX/b.mnt" -t fuse.replfs -o ro
    [[ -d $SANDBOX/b.mnt/door ]]
    run -0 replfs -s "$store" "$SANDBOX/b.mnt"
    says "already mounted"
}

@test "mounts that race to start the daemon all succeed" {
    local i pids=()
    for i in 1 2 3; do
        replfs "$SANDBOX/$i.mnt" &
        pids+=($!)
    done
    for i in "${pids[@]}"; do wait "$i"; done
    mkdir "$SANDBOX/1.mnt/door"
    [[ -d $SANDBOX/2.mnt/door && -d $SANDBOX/3.mnt/door ]]
}

@test "a bad mount point gets a message that names the fix, and no daemon" {
    run -1 replfs -s "$SANDBOX/m/store" "$SANDBOX/m"
    says "keep the store outside it"
    run -1 replfs "$SANDBOX/no/such"
    says "make that folder first"
    touch "$SANDBOX/file"
    run -1 replfs "$SANDBOX/file"
    says "Not a directory"
    prints file ls "$SANDBOX"
}

@test "mounting over files says that they are hidden" {
    node_start a
    mkdir "$(mount_of a)"
    touch "$(mount_of a)/mine"
    run -0 node_mount a
    says "hidden until it is unmounted"
}

@test "other users are kept out, unless allow_other lets them in as the modes say" {
    local nobody=(setpriv --reuid nobody --regid nogroup --clear-groups)
    node_up a
    mkdir "$(mount_of a)/door"
    (umask 022 && echo line >>"$(mount_of a)/door/f")
    run -1 "${nobody[@]}" cat "$(mount_of a)/door/f"
    on a mount "$SANDBOX/open.mnt" -o allow_other
    prints line "${nobody[@]}" cat "$SANDBOX/open.mnt/door/f"
    run -1 "${nobody[@]}" tee -a "$SANDBOX/open.mnt/door/f" <<<forged
    says "Permission denied"
}

@test "the modes of a log's files hold for the user who mounted" {
    run -0 isolated '
        as_nobody replfs ./m >/dev/null
        as_nobody sh -c "mkdir m/door; cd m/door; echo one >>f; chmod 400 f
            test -w f || echo unwritable; echo two >>f; cat f; chmod 200 f; ! cat f" 2>&1
        as_nobody replfs stop >/dev/null'
    [[ $output == unwritable*'Permission denied'$'\none\n'*'Permission denied' ]] || fail "$output"
}

@test "a missing or closed /dev/fuse, no user_allow_other and another's folder each name the fix" {
    run -0 isolated '
        ! as_nobody replfs ./m -o allow_other
        ! as_nobody replfs "$SANDBOX/bin"
        chmod 600 /dev/fuse
        ! as_nobody replfs ./m
        rm /dev/fuse
        ! as_nobody replfs ./m'
    [[ ${lines[0]} == *"'user_allow_other' in /etc/fuse.conf"* ]]
    [[ ${lines[1]} == *"a folder of your own"* ]]
    [[ ${lines[2]} == *"chmod 666 /dev/fuse"* ]]
    [[ ${lines[3]} == *"modprobe fuse"* ]]
    prints "" ls -A "$SANDBOX/home"
}

@test "an ordinary user's daemon unmounts when it stops, even a mount that is in use" {
    run -0 isolated '
        as_nobody replfs ./m
        as_nobody sh -c "mkdir m/door && cd m/door && replfs stop"
        grep -c " $PWD/m " /proc/self/mounts || true'
    [[ $output == 0 ]]
}

@test "an ordinary user mounts, clears a dead mount and unmounts, with the store in their home" {
    run -0 isolated '
        as_nobody replfs ./m
        as_nobody sh -c "mkdir m/door && echo line >>m/door/f"
        kill -KILL "$(cat .local/share/replfs/replfsd.pid)"
        while as_nobody stat -f m >/dev/null 2>&1; do sleep 0.02; done
        echo user_allow_other >/etc/fuse.conf
        as_nobody replfs m -o allow_other
        cat m/door/f
        as_nobody replfs unmount m
        ls m
        as_nobody replfs stop'
    [[ $output == line ]]
}
