#include "src/cli/client.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"

static void print_key(const json_t *answer)
{
    puts(field_text(answer, "key"));
}

static int run_export(struct command *command, struct error *err)
{
    struct call call = call_of("GET", "/v1/admin/logs/%s/key", command->operands[0]);

    call_query(&call, "read-only", command_option(command, "read-only"));
    return client_report(command, &call, print_key, err);
}

static void print_imported(const json_t *answer)
{
    printf("Imported the key of %s.\n", field_text(answer, "name"));
}

static int run_import(struct command *command, struct error *err)
{
    struct call call = call_of("POST", "/v1/admin/keys");
    struct buffer key = {0};
    int code = command_secret(command->operands[0], "key", &key, err);

    call.body = buffer_slice(&key);
    if (code == 0)
        code = client_report(command, &call, print_imported, err);
    buffer_free(&key);
    return code;
}

static const struct verb_option export_options[] = {
    {"read-only", NULL, "only the right to decrypt", 0},
    {0},
};

const struct verb verb_key_export = {
    .name = "key export",
    .operands = "LOG",
    .summary = "Print the key that writes, or decrypts, a log",
    .details = "Keep it secret. With a copy in a safe place, another node can take over from a\n"
               "dead writer. Two nodes that write one log at the same time fork it.\n\n"
               "  replfs key export door | ssh other replfs key import\n",
    .options = export_options,
    .operands_min = 1,
    .operands_max = 1,
    .run = run_export,
};

const struct verb verb_key_import = {
    .name = "key import",
    .operands = "[KEY]",
    .summary = "Take a log's key, from standard input",
    .details = "KEY is what 'replfs key export' printed. Standard input keeps it out of the\n"
               "process list and the shell's history.\n",
    .operands_max = 1,
    .run = run_import,
};
