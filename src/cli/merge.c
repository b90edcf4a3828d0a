#include "src/cli/client.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"

static void show_progress(const json_t *progress)
{
    progress_show("merging: %s", counted(field_count(progress, "merged"), "record").text);
}

static void print_merged(const json_t *result)
{
    printf("Appended %s to main, and closed the branch.\n",
           counted(field_count(result, "merged"), "record").text);
}

static int run(struct command *command, struct error *err)
{
    const struct call call =
        call_of("POST", "/v1/admin/logs/%s/merge/%s", command->operands[0], command->operands[1]);
    json_t *result = NULL;

    if (client_task(command, &call, show_progress, &result, err) != 0)
        return err->code;
    output_report(command, result, print_merged);
    json_decref(result);
    return 0;
}

const struct verb verb_merge = {
    .name = "merge",
    .operands = "LOG BRANCH",
    .summary = "Append a branch's own records to main",
    .details = "BRANCH is a name from the log's branches/ or from 'replfs graph'. The branch is\n"
               "then closed, and stays readable under branches/.closed.\n",
    .operands_min = 2,
    .operands_max = 2,
    .run = run,
};
