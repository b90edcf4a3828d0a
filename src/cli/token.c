#include "src/cli/client.h"
#include "src/cli/table.h"
#include "src/cli/verbs.h"

#include <string.h>
#include <unistd.h>

static void print_token(const json_t *answer)
{
    puts(field_text(answer, "token"));
    if (isatty(STDERR_FILENO))
        output_remark("the token is shown only this once; 'replfs token revoke %s' ends it",
                      field_text(answer, "id"));
}

static int run_create(struct command *command, struct error *err)
{
    struct call call = call_of("POST", "/v1/admin/directories/%s/tokens", command->operands[0]);
    const char *access = command->operands[1];

    if (strcmp(access, "write") == 0)
        call_query(&call, "write", "yes");
    else if (strcmp(access, "read") != 0)
        return error_set(err, ERROR_USAGE, "'%.80s' is neither 'read' nor 'write'",
                         shown(access).text);
    return client_report(command, &call, print_token, err);
}

static int run_revoke(struct command *command, struct error *err)
{
    struct call call = call_of("POST", "/v1/admin/tokens/revoke");
    struct buffer id = {0};
    int code = command_secret(command->operands[0], "token", &id, err);

    call.body = buffer_slice(&id);
    if (code == 0)
        code = client_report(command, &call, NULL, err);
    buffer_free(&id);
    return code;
}

static void print_tokens(const json_t *tokens)
{
    struct table table;

    table_begin(&table, (const char *const[]){"ID", "ACCESS", "CREATED", "NAME", NULL});
    for (size_t i = 0; i < json_array_size(tokens); i++) {
        const json_t *token = json_array_get(tokens, i);
        table_cell(&table, COLOUR_NONE, field_text(token, "id"));
        table_cell(&table, COLOUR_NONE, field_text(token, "access"));
        table_cell(&table, COLOUR_NONE, label_of("%.19sZ", field_text(token, "created")).text);
        table_cell(&table, COLOUR_NONE, field_text(token, "name"));
    }
    table_print(&table);
}

static int run_list(struct command *command, struct error *err)
{
    const struct call call = call_of("GET", "/v1/admin/tokens");

    return client_report(command, &call, print_tokens, err);
}

const struct verb verb_token_create = {
    .name = "token create",
    .operands = "NAME read|write",
    .summary = "Print a token for an HTTP client",
    .details = "The token is for one log, key-value store or queue, and works on every node that\n"
               "has api-listen set. One that may write may also read. Clients send it as\n"
               "'Authorization: Bearer TOKEN'. To make one that writes a log, or reads an\n"
               "encrypted one, run this on a node that has the key for that, such as the writer.\n",
    .operands_min = 2,
    .operands_max = 2,
    .run = run_create,
};

const struct verb verb_token_revoke = {
    .name = "token revoke",
    .operands = "ID",
    .summary = "End a token, and its live streams",
    .details =
        "ID is from 'replfs token list'. The token itself also works, and '-' reads it from\n"
        "standard input. A node that is cut off accepts the token until it hears of this.\n",
    .operands_min = 1,
    .operands_max = 1,
    .run = run_revoke,
};

const struct verb verb_token_list = {
    .name = "token list",
    .operands = "",
    .summary = "List the tokens in force",
    .run = run_list,
};
