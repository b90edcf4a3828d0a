#include "src/cli/client.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"

static void print_joined(const json_t *peers)
{
    printf("Joined a cluster of %s.\n", counted(json_array_size(peers), "node").text);
}

static int run(struct command *command, struct error *err)
{
    const struct call listing = call_of("GET", "/v1/admin/peers");
    struct call call = call_of("POST", "/v1/admin/join");
    struct buffer token = {0};
    int code = command_secret(command->operands[0], "invitation", &token, err);

    /* A token that was pasted with spaces in it, and not quoted, arrives in pieces. */
    for (size_t i = 1; i < command->operand_count; i++)
        buffer_put_slice(&token, slice_text(command->operands[i]));
    call.body = buffer_slice(&token);
    call.waiting = "joining";
    if (code == 0)
        code = client_json(command, &call, NULL, err);
    buffer_free(&token);
    return code != 0 ? code : client_report(command, &listing, print_joined, err);
}

const struct verb verb_join = {
    .name = "join",
    .operands = "TOKEN",
    .summary = "Join a cluster with an invitation",
    .details = "TOKEN is what 'replfs invite' printed on a member. With '-' it is read from\n"
               "standard input, which keeps it out of the process list and the shell's history.\n",
    .operands_min = 1,
    .operands_max = SIZE_MAX,
    .run = run,
};
