#include "daemon/daemon.h"

#include "daemon/journal.h"
#include "daemon/mounts.h"
#include "daemon/ports.h"
#include "src/cluster/membership.h"

#include <unistd.h>

void daemon_stop(struct daemon *daemon, uint64_t back_in_ms)
{
    if (!daemon->stopping)
        daemon->back_in_ms = back_in_ms;
    daemon->stopping = true;
}

int daemon_reconfigure(struct daemon *daemon, const struct settings *wanted, struct error *err)
{
    const struct settings *old = &daemon->settings;

    if (daemon->stopping)
        return error_set(err, ECANCELED, "the daemon is stopping");
    if (wanted->node.keep_all != old->node.keep_all || wanted->syslog != old->syslog)
        return error_set(err, ENOTSUP, "keep-all and syslog change only with a restart");
    const int code = ports_change(daemon, wanted, err);
    if (code != 0)
        return code;
    daemon->settings = *wanted;
    journal_set_level(wanted->log_level);
    membership_reconfigure(daemon->node, &wanted->node);
    return 0;
}

json_t *daemon_report(struct daemon *daemon)
{
    return must_exist(
        json_pack("{s:s s:i s:b s:o s:o s:o s:o}", "version", PACKAGE_VERSION, "pid", (int)getpid(),
                  "detached", daemon->detached, "store", json_name(daemon->store_path), "uptime_ms",
                  json_count(env_now_ms(daemon->node->env) - daemon->started_ms), "settings",
                  settings_json(&daemon->settings), "mounts", mounts_report(daemon)));
}
