#include "src/cli/client.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"

#include <unistd.h>

static void print_invitation(const json_t *answer)
{
    puts(field_text(answer, "token"));
    if (isatty(STDOUT_FILENO))
        output_remark("on the new node, run 'replfs start', then 'replfs join' with this token");
}

static int run(struct command *command, struct error *err)
{
    struct call call = call_of("POST", "/v1/admin/invite");
    uint64_t valid_ms = 1;

    if (command_duration(command, "expires", &valid_ms, err) != 0)
        return err->code;
    if (valid_ms == 0)
        return error_set(err, ERROR_USAGE, "--expires must be more than 0, such as 10m");
    call_query(&call, "expires", command_option(command, "expires"));
    return client_report(command, &call, print_invitation, err);
}

static const struct verb_option options[] = {
    {"expires", "DURATION", "how long the token is valid (1h)", 0},
    {0},
};

const struct verb verb_invite = {
    .name = "invite",
    .operands = "",
    .summary = "Print a one-use token for a new member",
    .details = "Whoever has the token can join and read every log that is not encrypted, so pass\n"
               "it privately. The inviting node has to listen:\n\n"
               "  here:   replfs start --listen HOST:7400 && replfs invite\n"
               "  there:  replfs start && replfs join TOKEN\n",
    .options = options,
    .run = run,
};
