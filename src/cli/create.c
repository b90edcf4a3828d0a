/* `create` and `set`, which take the same settings. */
#include "src/cli/client.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"

#define SETTINGS_HELP                                                                        \
    "Settings of a log:\n"                                                                   \
    "  replicas=3         nodes that hold it: a number, or all\n"                            \
    "  acks=1             nodes that fsync a write before it succeeds: also majority, all\n" \
    "  reads=1            replicas that a read consults: also majority, all\n"               \
    "  retain-age=none    trim records older than this, such as 30d\n"                       \
    "  retain-bytes=none  trim the oldest records beyond this size, such as 100M\n"          \
    "  writer-keeps=none  replicated history that the writer itself keeps, such as 10M\n"    \
    "  encrypt=no         seal bodies and file names; only at creation\n"                    \
    "Of NAME.kv: replicas=3, acks=2, reads=2.\n"                                             \
    "Of NAME.queue: failures=1, min-rtt=0, lease=30s, max-attempts=10,\n"                    \
    "max-messages=10000000.\n"

static int send_settings(struct command *command, const char *method, struct error *err)
{
    const struct call call = call_of(method, "/v1/admin/directories/%s", command->operands[0]);
    json_t *settings = must_exist(json_array());
    json_t *answer = NULL;

    for (size_t i = 1; i < command->operand_count; i++)
        json_array_append_new(settings, json_sentence(command->operands[i]));
    json_t *request = must_exist(json_pack("{s:o}", "settings", settings));
    const int code = client_send_json(command, &call, request, &answer, err);
    if (code == 0)
        output_report(command, answer, NULL);
    json_decref(answer);
    json_decref(request);
    return code == EINVAL ? as_usage(err) : code;
}

static int run_create(struct command *command, struct error *err)
{
    return send_settings(command, "PUT", err);
}

static int run_set(struct command *command, struct error *err)
{
    return send_settings(command, "POST", err);
}

const struct verb verb_create = {
    .name = "create",
    .operands = "NAME [KEY=VALUE]...",
    .summary = "Make a log, NAME.kv or NAME.queue",
    .details = "The same as mkdir in a mount, with settings. This node is a log's "
               "writer.\n\n" SETTINGS_HELP,
    .operands_min = 1,
    .operands_max = SIZE_MAX,
    .run = run_create,
};

const struct verb verb_set = {
    .name = "set",
    .operands = "NAME KEY=VALUE...",
    .summary = "Change settings",
    .details = "A log's settings are signed entries, so only its writer can change "
               "them.\n\n" SETTINGS_HELP,
    .operands_min = 2,
    .operands_max = SIZE_MAX,
    .run = run_set,
};
