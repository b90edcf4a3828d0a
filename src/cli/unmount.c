#include "src/cli/mount_point.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"
#include "src/config/mount_table.h"

static int run(struct command *command, struct error *err)
{
    struct path mount_point;

    if (mount_point_resolve(command->operands[0], &mount_point, err) != 0)
        return err->code;
    if (!mount_table_find(mount_point.text, NULL))
        return error_set(err, EINVAL,
                         "%s is not a mount of replfs; 'findmnt -t " MOUNT_TYPE "' lists them",
                         shown(mount_point.text).text);
    int code = mount_table_detach(mount_point.text, command_option(command, "lazy") != NULL, err);
    /* Whoever still has a dead mount open can do nothing with it. */
    if (code == EBUSY && mount_point_dead(mount_point.text))
        code = mount_table_detach(mount_point.text, true, err);
    if (code != 0)
        return code;

    json_t *report = json_pack("{s:o}", "path", json_name(mount_point.text));
    output_report(command, report, NULL);
    json_decref(report);
    return 0;
}

static const struct verb_option options[] = {
    {"lazy", NULL, "unmount now, though files are open; they stay usable", 'l'},
    {0},
};

const struct verb verb_unmount = {
    .name = "unmount",
    .operands = "DIR",
    .summary = "Unmount; replication goes on",
    .options = options,
    .operands_min = 1,
    .operands_max = 1,
    .run = run,
};
