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

static json_t *report_settings(const struct settings *settings)
{
    json_t *object = must_exist(json_object());

    for (size_t i = 0; setting_at(i) != NULL; i++) {
        struct buffer value = {0};
        settings_format(settings, setting_at(i), &value);
        json_object_set_new(object, setting_at(i)->name, json_name(buffer_text(&value)));
        buffer_free(&value);
    }
    return object;
}

json_t *daemon_report(struct daemon *daemon)
{
    return must_exist(
        json_pack("{s:s s:i s:b s:o s:o s:o s:o}", "version", PACKAGE_VERSION, "pid", (int)getpid(),
                  "detached", daemon->detached, "store", json_name(daemon->store_path), "uptime_ms",
                  json_count(env_now_ms(daemon->node->env) - daemon->started_ms), "settings",
                  report_settings(&daemon->settings), "mounts", mounts_report(daemon)));
}
