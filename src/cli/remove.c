#include "src/cli/client.h"
#include "src/cli/verbs.h"

static int run(struct command *command, struct error *err)
{
    const struct call call = call_of("DELETE", "/v1/admin/peers/%s", command->operands[0]);

    return client_report(command, &call, NULL, err);
}

const struct verb verb_remove = {
    .name = "remove",
    .operands = "NODE",
    .summary = "Expel another member for good",
    .details =
        "NODE is a name or an id from 'replfs peers'. Every member then refuses it, and its\n"
        "share is copied from the other replicas. A node that still works should run\n"
        "'replfs leave' instead.\n",
    .operands_min = 1,
    .operands_max = 1,
    .run = run,
};
