#include "src/cli/client.h"
#include "src/cli/mount_point.h"
#include "src/cli/peers.h"
#include "src/cli/table.h"
#include "src/cli/verbs.h"

#include <inttypes.h>
#include <string.h>

static void print_address(const char *title, const char *address)
{
    if (address[0] != '\0' && strcmp(address, "none") != 0)
        printf("%s%s\n", title, address);
}

static void print_node(const json_t *status)
{
    const json_t *settings = json_object_get(status, "settings");
    const json_t *mounts = json_object_get(status, "mounts");

    output_coloured(COLOUR_BOLD, "%s", field_text(status, "name"));
    printf(": replfs %s, process %" PRIu64 ", up %s\n", field_text(status, "version"),
           field_count(status, "pid"), rounded_duration(field_count(status, "uptime_ms")).text);
    printf("  store    %s\n", field_text(status, "store"));
    print_address("  listen   ", field_text(settings, "listen"));
    print_address("  clients  https://", field_text(settings, "api-listen"));
    for (size_t i = 0; i < json_array_size(mounts); i++) {
        const char *log = field_text(json_array_get(mounts, i), "log");
        printf("  mount    %s%s%s\n", field_text(json_array_get(mounts, i), "path"),
               log[0] != '\0' ? ", the log " : "", log);
    }
    if (field_count(status, "to_hand_over") > 0)
        output_coloured(COLOUR_YELLOW, "  moving   %s still to hand over to other nodes\n",
                        counted(field_count(status, "to_hand_over"), "item").text);
}

static void add_replicas(struct table *table, const json_t *log)
{
    const json_t *replicas = json_object_get(log, "replicas");
    struct buffer text = {0};

    for (size_t i = 0; i < json_array_size(replicas); i++) {
        const json_t *replica = json_array_get(replicas, i);
        buffer_print(&text, "%s%s", i > 0 ? ", " : "", field_text(replica, "name"));
        if (field_count(replica, "lag") > 0)
            buffer_print(&text, " (%" PRIu64 " behind)", field_count(replica, "lag"));
    }
    table_cell(table, COLOUR_NONE, buffer_text(&text));
    buffer_free(&text);
}

static void add_watched(struct table *table, uint64_t count, uint64_t healthy, enum colour alarm)
{
    table_count(table, count > healthy ? alarm : COLOUR_NONE, count);
}

static void add_counts(struct table *table, const json_t *log)
{
    enum {
        COUNT_COLUMNS = 5
    };

    /* What a node knows of a log that it does not hold is only what it last read. */
    const json_t *counts = field_flag(log, "holder") || field_flag(log, "is_writer")
                               ? log
                               : json_object_get(log, "at_holder");

    if (counts == NULL) {
        for (size_t i = 0; i < COUNT_COLUMNS; i++)
            table_cell(table, COLOUR_NONE, "-");
        return;
    }
    table_count(table, COLOUR_NONE, field_count(counts, "records"));
    table_cell(table, COLOUR_NONE, rounded_size(field_count(counts, "bytes")).text);
    add_watched(table, field_count(log, "lag"), 0, COLOUR_YELLOW);
    add_watched(table, field_count(counts, "branches"), 1, COLOUR_RED);
    add_watched(table, field_count(counts, "holes"), 0, COLOUR_RED);
}

static void print_logs(const json_t *logs)
{
    struct table table;

    table_begin(&table, (const char *const[]){"LOG", "WRITER", ">RECORDS", ">SIZE", ">LAG",
                                              ">BRANCHES", ">HOLES", "REPLICAS", NULL});
    for (size_t i = 0; i < json_array_size(logs); i++) {
        const json_t *log = json_array_get(logs, i);
        table_cell(&table, COLOUR_NONE, field_text(log, "name"));
        table_cell(&table, COLOUR_NONE, field_text(log, "writer"));
        add_counts(&table, log);
        add_replicas(&table, log);
    }
    table_print(&table);
}

static void print_stores(const json_t *stores)
{
    struct table table;

    table_begin(&table, (const char *const[]){"KEY-VALUE STORE", ">KEYS HERE", ">SIZE",
                                              ">CONFLICTS", NULL});
    for (size_t i = 0; i < json_array_size(stores); i++) {
        const json_t *store = json_array_get(stores, i);
        table_cell(&table, COLOUR_NONE, field_text(store, "name"));
        table_count(&table, COLOUR_NONE, field_count(store, "keys"));
        table_cell(&table, COLOUR_NONE, rounded_size(field_count(store, "bytes")).text);
        add_watched(&table, field_count(store, "conflicts"), 0, COLOUR_YELLOW);
    }
    table_print(&table);
}

static void print_queues(const json_t *queues)
{
    struct table table;

    table_begin(&table, (const char *const[]){"QUEUE", ">READY", ">CLAIMED", ">WAITING", ">DEAD",
                                              ">STANDBY", ">SIZE", NULL});
    for (size_t i = 0; i < json_array_size(queues); i++) {
        const json_t *queue = json_array_get(queues, i);
        table_cell(&table, COLOUR_NONE, field_text(queue, "name"));
        table_count(&table, COLOUR_NONE, field_count(queue, "ready"));
        table_count(&table, COLOUR_NONE, field_count(queue, "claimed"));
        table_count(&table, COLOUR_NONE, field_count(queue, "waiting"));
        add_watched(&table, field_count(queue, "dead"), 0, COLOUR_RED);
        table_count(&table, COLOUR_NONE, field_count(queue, "standby"));
        table_cell(&table, COLOUR_NONE, rounded_size(field_count(queue, "bytes")).text);
    }
    table_print(&table);
}

static size_t print_section(const json_t *status, const char *key, size_t shown_from,
                            void (*print)(const json_t *entries))
{
    const json_t *entries = json_object_get(status, key);

    if (json_array_size(entries) >= shown_from) {
        putchar('\n');
        print(entries);
    }
    return json_array_size(entries);
}

static void print_status(const json_t *status)
{
    const json_t *warnings = json_object_get(status, "warnings");

    print_node(status);
    size_t directories = print_section(status, "logs", 1, print_logs);
    directories += print_section(status, "kv", 1, print_stores);
    directories += print_section(status, "queues", 1, print_queues);
    const size_t members = print_section(status, "peers", 2, peers_print);
    putchar('\n');
    for (size_t i = 0; i < json_array_size(warnings); i++) {
        output_coloured(COLOUR_RED, "warning:");
        printf(" %s\n", json_string_value(json_array_get(warnings, i)));
    }
    if (json_array_size(warnings) == 0)
        output_coloured(COLOUR_GREEN, "All is well.\n");
    if (directories == 0)
        puts("There are no logs yet: 'mkdir' in a mount or 'replfs create NAME' makes one.");
    if (members == 1)
        puts("This node is alone, so nothing is replicated: see 'replfs invite --help'.");
}

static void warn_of_dead_mount(void *warnings, const char *mount_point)
{
    json_array_append_new(
        warnings, json_sprintf("the mount %s lost its daemon; run 'replfs mount' on it again",
                               shown(mount_point).text));
}

static int run(struct command *command, struct error *err)
{
    const struct call call = call_of("GET", "/v1/status");
    json_t *status = NULL;

    if (client_json(command, &call, &status, err) != 0)
        return err->code;
    mount_point_each_dead(command->store.text, warn_of_dead_mount,
                          json_object_get(status, "warnings"));
    output_report(command, status, print_status);
    json_decref(status);
    return 0;
}

const struct verb verb_status = {
    .name = "status",
    .operands = "",
    .summary = "Show logs, members and what needs attention",
    .details = "LAG is the number of records that a log's slowest replica lacks. More than one\n"
               "branch means a fork. A log that only other nodes hold shows a holder's counts,\n"
               "or dashes if none has answered. Warnings do not change the exit status.\n",
    .run = run,
};
