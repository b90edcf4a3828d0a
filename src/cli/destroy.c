#include "src/cli/client.h"
#include "src/cli/verbs.h"

#include <unistd.h>

static int confirm(struct command *command, const char *name, struct error *err)
{
    const struct call lookup = call_of("GET", "/v1/admin/directories/%s", name);
    const struct shown_name expected = shown(name);
    char typed[sizeof expected.text + 1] = "";

    if (client_json(command, &lookup, NULL, err) != 0)
        return err->code;
    if (!isatty(STDIN_FILENO))
        return error_set(err, ECANCELED,
                         "destroying '%s' deletes it on every node for good; add --yes to confirm",
                         expected.text);
    fprintf(stderr,
            "This deletes '%s' on every node, for good. Type its name to confirm: ", expected.text);
    if (fgets(typed, sizeof typed, stdin) == NULL ||
        !slice_equal(text_trim(slice_text(typed)), text_trim(slice_text(expected.text))))
        return error_set(err, ECANCELED, "that is not its name; nothing was destroyed");
    return 0;
}

static int run(struct command *command, struct error *err)
{
    const struct call call = call_of("DELETE", "/v1/admin/directories/%s", command->operands[0]);

    if (command_option(command, "yes") == NULL && confirm(command, command->operands[0], err) != 0)
        return err->code;
    return client_report(command, &call, NULL, err);
}

static const struct verb_option options[] = {
    {"yes", NULL, "do not ask for confirmation", 'y'},
    {0},
};

const struct verb verb_destroy = {
    .name = "destroy",
    .operands = "NAME",
    .summary = "Delete on every node, for good",
    .details = "Only its writer can destroy a log, and a keep-all node keeps its copy.\n",
    .options = options,
    .operands_min = 1,
    .operands_max = 1,
    .run = run,
};
