#include "src/cli/client.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"

enum {
    EXIT_TIMEOUT_MS = 10000
};

static void show_progress(const json_t *progress)
{
    progress_show("leaving: %s to hand over",
                  counted(field_count(progress, "to_hand_over"), "item").text);
}

static void print_left(const json_t *result UNUSED)
{
    puts("This node has handed its data over and left the cluster.");
}

static int run(struct command *command, struct error *err)
{
    const struct call call = call_of("POST", "/v1/admin/leave");
    json_t *result = NULL;

    if (client_task(command, &call, show_progress, &result, err) != 0)
        return err->code;
    client_close(command);
    store_wait_unlocked(command->store.text, EXIT_TIMEOUT_MS);
    output_report(command, result, print_left);
    json_decref(result);
    return 0;
}

const struct verb verb_leave = {
    .name = "leave",
    .operands = "",
    .summary = "Hand data over and retire this node",
    .details = "Waits until other nodes have all that this one holds; then the daemon exits.\n"
               "Leaving goes on if this command is interrupted. To go on writing this node's logs\n"
               "elsewhere, move their keys first: see 'replfs key export --help'.\n",
    .run = run,
};
