#include "src/cli/launch.h"
#include "src/cli/mount_point.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"
#include "src/config/mount_table.h"

/* What a daemon that was killed could not unmount. */
static void clear_mount(void *context UNUSED, const char *mount_point)
{
    struct error err;

    if (mount_table_detach(mount_point, true, &err) != 0)
        output_remark("%s", err.text);
}

static int run(struct command *command, struct error *err)
{
    uint64_t back_in_ms = 0;

    if (command_duration(command, "back-in", &back_in_ms, err) != 0)
        return err->code;
    int code = launch_inquire(command, NULL, err);
    const bool running = code == 0;
    if (running) {
        code = launch_stop(command, command_option(command, "back-in"), err);
    } else if (code == ECONNREFUSED) {
        output_remark("%s", err->text);
        code = 0;
    }
    if (code != 0)
        return code;
    mount_point_each_dead(command->store.text, clear_mount, NULL);

    json_t *report = json_pack("{s:b}", "stopped", running);
    output_report(command, report, NULL);
    json_decref(report);
    return 0;
}

static const struct verb_option options[] = {
    {"back-in", "DURATION", "ask peers to wait so long before they take over", 0},
    {0},
};

const struct verb verb_stop = {
    .name = "stop",
    .operands = "",
    .summary = "Commit, say goodbye, unmount and exit",
    .details = "Returns once the daemon has ended, or at once if none runs.\n",
    .options = options,
    .run = run,
};
