#include "src/cli/client.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"

static int explain(const json_t *result, struct error *err)
{
    const json_t *behind = json_object_get(result, "behind");

    if (json_array_size(behind) == 0)
        return error_set(err, ETIMEDOUT, "%s", field_text(result, "reason"));
    for (size_t i = 0; i < json_array_size(behind); i++)
        output_remark("%s is behind: %s", field_text(json_array_get(behind, i), "name"),
                      field_text(json_array_get(behind, i), "reason"));
    return ERROR_REPORTED;
}

static int run(struct command *command, struct error *err)
{
    struct call call = call_of("POST", "/v1/admin/sync");
    uint64_t timeout_ms = 0;
    json_t *result = NULL;

    if (command_duration(command, "timeout", &timeout_ms, err) != 0)
        return err->code;
    call_query(&call, "timeout", command_option(command, "timeout"));
    call.timeout_ms += timeout_ms;
    call.waiting = "reconciling";
    if (client_json(command, &call, &result, err) != 0)
        return err->code;
    output_report(command, result, NULL);
    const int code = field_flag(result, "agreed") ? 0 : explain(result, err);
    json_decref(result);
    return code;
}

static const struct verb_option options[] = {
    {"timeout", "DURATION", "give up after so long (30s)", 0},
    {0},
};

const struct verb verb_sync = {
    .name = "sync",
    .operands = "",
    .summary = "Reconcile with the other replicas now",
    .details = "Exits with 0 once this node and the other replicas agree on all that they share.\n"
               "Otherwise it exits with 1 and names who is behind.\n",
    .options = options,
    .run = run,
};
