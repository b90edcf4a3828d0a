#!/usr/bin/env bats
# The files of contrib/recipes, run by the real programs. Only their paths are changed.

load lib

setup_file() {
    sandbox_open
    export RECIPES=$TOP/contrib/recipes API_PORT
    API_PORT=$(free_port)
    node_configure host "api-listen=127.0.0.1:$API_PORT"
    node_configure archive keep-all=yes
    cluster_start host archive
    node_unmount host
    node_mount host -o allow_other
    export HOST ARCHIVE
    HOST=$(mount_of host)
    ARCHIVE=$(mount_of archive)
}

adapted() { sed "s|/srv/replfs|$HOST|g; s|/run/|$SANDBOX/|g" "$RECIPES/$1"; }

count_in() { cat "${@:2}" | grep -c "$1"; }

audited() { count_in 'sshd: accepted login' "$ARCHIVE"/audit/*.log; }

@test "rsyslog's audit trail outlives a destroy on the keep-all node" {
    on host create audit retain-age=30d
    {
        echo 'module(load="imuxsock" SysSock.Use="off")'
        echo "input(type=\"imuxsock\" Socket=\"$SANDBOX/syslog.sock\")"
        adapted rsyslog.conf
    } >"$SANDBOX/rsyslog.conf"
    spawn rsyslog rsyslogd -n -f "$SANDBOX/rsyslog.conf" -i "$SANDBOX/rsyslog.pid"
    eventually test -S "$SANDBOX/syslog.sock"

    logger -u "$SANDBOX/syslog.sock" -p mail.info -t sshd 'accepted login of no interest'
    seq -f 'accepted login %g' 50 | logger -u "$SANDBOX/syslog.sock" -p authpriv.info -t sshd
    eventually prints 50 audited
    spawned_stop rsyslog

    on host destroy audit --yes
    on host sync
    [ ! -e "$HOST/audit" ]
    prints 50 audited
}

request() { curl -sS --noproxy '*' --fail -o /dev/null "http://127.0.0.1:$port/$1"; }

@test "nginx logs each request once across a rotation" {
    local port
    port=$(free_port)
    mkdir "$HOST/web"
    cat >"$SANDBOX/nginx.conf" <<END
daemon off;
user www-data;
pid $SANDBOX/nginx.pid;
events {}
http {
    $(printf "%s_temp_path $SANDBOX/nginx.temp;\n" client_body proxy fastcgi uwsgi scgi)
    $(adapted nginx.conf)
    server { listen 127.0.0.1:$port; return 200; }
}
END
    adapted logrotate.conf >"$SANDBOX/logrotate.conf"
    spawn nginx nginx -e stderr -c "$SANDBOX/nginx.conf"
    eventually request ready
    request 'before/[1-20]'
    eventually prints 20 count_in /before/ "$ARCHIVE/web/access.log"

    local old_worker
    old_worker=$(pgrep -P "$(spawned_pid nginx)")
    logrotate --force --state "$SANDBOX/logrotate.state" "$SANDBOX/logrotate.conf"
    eventually process_ended "$old_worker"
    request 'after/[1-30]'
    eventually prints 30 count_in /after/ "$ARCHIVE/web/access.log"
    prints 30 count_in GET "$ARCHIVE/web/access.log"
    prints 20 count_in /before/ "$ARCHIVE"/web/access.log-*
    spawned_stop nginx
    [ ! -s "$SANDBOX/nginx.out" ]
}

post() {
    no_proxy='*' "$RECIPES/camera-post" "$SANDBOX/camera" \
        "https://127.0.0.1:$API_PORT/v1/logs/camera" "$SANDBOX/camera/$1"
}

@test "a camera posts frames with curl, and a retry stores none twice" {
    on host create camera retain-bytes=20G
    mkdir "$SANDBOX/camera"
    on host token create camera write >"$SANDBOX/camera/token"
    cp "$(store_of host)/api.crt" "$SANDBOX/camera/"
    head -c 30000 /dev/urandom >"$SANDBOX/camera/1.jpg"
    head -c 30000 /dev/urandom >"$SANDBOX/camera/gate & yard 2.jpg"

    post 1.jpg
    post 1.jpg
    post 'gate & yard 2.jpg'
    eventually cmp "$SANDBOX/camera/gate & yard 2.jpg" "$ARCHIVE/camera/gate & yard 2.jpg"
    cmp "$SANDBOX/camera/gate & yard 2.jpg" "$ARCHIVE/camera/latest"
    cmp "$SANDBOX/camera/1.jpg" "$ARCHIVE/camera/1.jpg"

    echo wrong >"$SANDBOX/camera/token"
    run ! post 1.jpg
    says 401
}

subjects() { cat "$SANDBOX"/Maildir/new/* | sed -n 's/^Subject: //p' | sort -n; }

@test "a spool delivers every message although the node that took them is lost" {
    mkdir "$HOST/mail.queue"
    for number in {1..10}; do
        printf 'Subject: %d\n\nText.\n' "$number" | "$RECIPES/spool-submit" "$HOST/mail.queue"
    done
    node_kill host

    spawn forward replfs -s "$(store_of archive)" forward mail.queue \
        --exec "$(printf '%q %q' "$RECIPES/spool-deliver" "$SANDBOX/Maildir")"
    eventually prints "$(seq 10)" subjects
    eventually prints '' find "$ARCHIVE"/mail.queue/{ready,claimed,dead} -type f
    spawned_stop forward
}
