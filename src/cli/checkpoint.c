#include "src/cli/client.h"
#include "src/cli/verbs.h"

static int run(struct command *command, struct error *err)
{
    struct call call = call_of("PUT", "/v1/admin/logs/%s/checkpoints/%s", command->operands[0],
                               command->operands[1]);

    call_query(&call, "at", command_option(command, "at"));
    return client_report(command, &call, NULL, err);
}

static const struct verb_option options[] = {
    {"at", "BRANCH|ADDRESS", "make that history the main one", 0},
    {0},
};

const struct verb verb_checkpoint = {
    .name = "checkpoint",
    .operands = "LOG NAME",
    .summary = "Sign a snapshot, and settle which history is main",
    .details = "The snapshot shows under checkpoints/NAME. It closes the other branches and the\n"
               "holes that this node knows of; closed branches stay under branches/.closed.\n",
    .options = options,
    .operands_min = 2,
    .operands_max = 2,
    .run = run,
};
