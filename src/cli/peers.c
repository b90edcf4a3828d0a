#include "src/cli/peers.h"

#include "src/cli/client.h"
#include "src/cli/table.h"
#include "src/cli/verbs.h"

#include <string.h>

static enum colour colour_of(const char *state)
{
    if (strcmp(state, "active") == 0)
        return COLOUR_GREEN;
    return strcmp(state, "terminated") == 0 ? COLOUR_RED : COLOUR_YELLOW;
}

static void add_note(struct buffer *notes, const char *words, const char *more)
{
    buffer_print(notes, "%s%s%s", notes->size > 0 ? ", " : "", words, more);
}

static void add_notes(struct table *table, const json_t *peer)
{
    struct buffer notes = {0};

    if (field_flag(peer, "self"))
        add_note(&notes, "this node", "");
    if (strcmp(field_text(peer, "standing"), "member") != 0)
        add_note(&notes, field_text(peer, "standing"), "");
    if (field_flag(peer, "keep_all"))
        add_note(&notes, "keeps all", "");
    if (field_flag(peer, "cloned"))
        add_note(&notes, "cloned", "");
    if (field_count(peer, "back_in_ms") > 0)
        add_note(&notes, "back in ", rounded_duration(field_count(peer, "back_in_ms")).text);
    else if (strcmp(field_text(peer, "state"), "active") != 0 &&
             field_count(peer, "silent_ms") >= 1000)
        add_note(&notes, "silent for ", rounded_duration(field_count(peer, "silent_ms")).text);
    table_cell(table, COLOUR_NONE, buffer_text(&notes));
    buffer_free(&notes);
}

void peers_print(const json_t *peers)
{
    struct table table;

    table_begin(&table, (const char *const[]){"NODE", "STATE", ">RTT", "ADDRESS", "ID", "", NULL});
    for (size_t i = 0; i < json_array_size(peers); i++) {
        const json_t *peer = json_array_get(peers, i);
        const char *address = field_text(peer, "address");
        const uint64_t rtt_us = field_count(peer, "rtt_us");
        table_cell(&table, COLOUR_NONE, field_text(peer, "name"));
        table_cell(&table, colour_of(field_text(peer, "state")), field_text(peer, "state"));
        table_cell(&table, COLOUR_NONE,
                   rtt_us > 0 ? label_of("%.1f ms", (double)rtt_us / 1000).text : "-");
        table_cell(&table, COLOUR_NONE, address[0] != '\0' ? address : "(dials out)");
        table_cell(&table, COLOUR_NONE, label_of("%.12s", field_text(peer, "id")).text);
        add_notes(&table, peer);
    }
    table_print(&table);
}

static int run(struct command *command, struct error *err)
{
    const struct call call = call_of("GET", "/v1/admin/peers");

    return client_report(command, &call, peers_print, err);
}

const struct verb verb_peers = {
    .name = "peers",
    .operands = "",
    .summary = "List members with state and round-trip time",
    .details =
        "States: active (heard from lately), prospect (not yet heard from), suspect\n"
        "(silent), away (said that it would be back), terminated (long silent, or stopped).\n",
    .run = run,
};
