#include "src/cli/client.h"
#include "src/cli/verbs.h"

static void print_names(const json_t *names)
{
    for (size_t i = 0; i < json_array_size(names); i++)
        puts(json_string_value(json_array_get(names, i)));
}

static int run(struct command *command, struct error *err)
{
    struct call call = call_of("GET", "/v1/admin/directories/%s/where", command->operands[0]);

    call_query(&call, "key", command->operands[1]);
    return client_report(command, &call, print_names, err);
}

const struct verb verb_where = {
    .name = "where",
    .operands = "NAME [KEY]",
    .summary = "Name the nodes that should hold it",
    .details = "Prints one name a line. KEY is a key of the key-value store NAME.\n",
    .operands_min = 1,
    .operands_max = 2,
    .run = run,
};
