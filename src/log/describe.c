#include "src/log/fetch.h"
#include "src/log/records.h"
#include "src/log/recovery.h"
#include "src/log/shape.h"
#include "src/log/writer.h"
#include "src/node/directory.h"

#include <inttypes.h>

/* What both the file `status` and the report say. */
struct facts {
    const char *writer;
    struct address head;
    struct view_summary records;
    uint64_t bytes;
    uint64_t kept;   /* Records whose bodies are on this node's disk. */
    size_t branches; /* Live ones, with main. */
    size_t closed_branches;
    size_t holes; /* Open ones. */
    size_t closed_holes;
    uint64_t furthest; /* The most records that any replica is known to have. */
};

static uint64_t records_at(struct log *log, struct peer *peer)
{
    return peer->self ? log_records_held(log) : log_progress(log, peer)->records;
}

static struct facts gather(struct log *log)
{
    const struct history *main = &log->main;
    const struct peer *writer = cluster_find(log->node, &log->control.writer);
    const struct peer_set *holders = &log_placement(log)->holders;
    struct facts facts = {
        .writer = writer != NULL ? writer->name : "unknown",
        .head = {main->tip.totals.records, main->tip.last_record, HASH_SIZE},
        .records = history_summary(main),
        .bytes = main->tip.totals.bytes - history_removed(main).bytes - main->missing.bytes,
        .kept = log_records_held(log) - history_removed(main).records,
        .branches = 1,
        .furthest = main->tip.totals.records,
    };
    struct side_branch *sides;
    struct hole *holes;

    for (size_t i = log_side_branches(log, &sides); i > 0; i--)
        ++*(sides[i - 1].closed ? &facts.closed_branches : &facts.branches);
    for (size_t i = history_holes(log, main, false, &holes); i > 0; i--)
        ++*(holes[i - 1].closed ? &facts.closed_holes : &facts.holes);
    for (size_t i = 0; i < holders->count; i++) {
        const uint64_t records = records_at(log, holders->peers[i]);
        facts.furthest = MAX(facts.furthest, records);
    }
    free(sides);
    free(holes);
    return facts;
}

struct log_counts log_count(struct log *log)
{
    const struct facts facts = gather(log);

    return (struct log_counts){facts.head, facts.records.held, facts.bytes, facts.branches,
                               facts.holes};
}

/* Calls `say` with a sentence for each thing that is wrong. */
static void warn(struct log *log, const struct facts *facts, void (*say)(void *, const char *),
                 void *context)
{
    struct error text;

    if (facts->branches > 1) {
        log_fail(log, &text, 0,
                 "has forked into %zu branches: its key was used in two places, such as a restored "
                 "backup or a cloned disk; use 'replfs merge' or 'replfs checkpoint' on node %s",
                 facts->branches, shown(facts->writer).text);
        say(context, text.text);
    }
    if (facts->holes > 0 && log->placement.held) {
        log_fail(log, &text, 0,
                 "has %zu open %s; if 'replfs sync' finds no replica with the records, close with "
                 "'replfs checkpoint'",
                 facts->holes, facts->holes == 1 ? "hole" : "holes");
        say(context, text.text);
    }
    if (log->writer != NULL && log->writer->failure.code != 0)
        say(context, log->writer->failure.text);
    if (log->shown_name != NULL && !log->control.destroyed) {
        log_fail(log, &text, 0, "was made under a name that an older log has; both are kept");
        say(context, text.text);
    }
}

/* Waits for the replicas once, but a status is wanted most when they do not answer. */
static int enter(struct log *log, struct need *need, struct error *err)
{
    if (!log_exists(log))
        return log_fail(log, err, ENOENT, "has been destroyed");
    log->used_ms = env_now_ms(log->node->env);
    need->best_effort = true;
    if (need_replicas(log, need) != 0 || need_commit(log, need) != 0)
        return EAGAIN;
    return log_arrange(log, err);
}

static void print_warning(void *out, const char *text)
{
    buffer_print(out, "warning: %s\n", text);
}

static const char *key_held(const struct log *log)
{
    if (log->secrets.can_sign)
        return "write";
    return log->secrets.can_read ? "read" : "none";
}

int log_describe_status(struct log *log, struct buffer *out, struct need *need, struct error *err)
{
    const int code = enter(log, need, err);

    if (code != 0)
        return code;
    const struct facts facts = gather(log);
    const struct peer_set *holders = &log->placement.holders;
    buffer_print(out, "id: %s\n", hex_of(BYTES_OF(log->charter.id)).text);
    buffer_print(out, "name: %s\n", shown(log_name(log)).text);
    buffer_print(out, "writer: %s\n", shown(facts.writer).text);
    buffer_print(out, "writable: %s\n",
                 log_is_writer(log) && !log->control.destroyed ? "yes" : "no");
    buffer_print(out, "holder: %s\n", log->placement.held ? "yes" : "no");
    buffer_print(out, "key: %s\n", key_held(log));
    buffer_print(out, "head: %s\n",
                 facts.head.number > 0 ? address_format(&facts.head).text : "none");
    buffer_print(
        out, "records: %" PRIu64 "\nfirst: %" PRIu64 "\nlast: %" PRIu64 "\nbytes: %" PRIu64 "\n",
        facts.records.held, facts.records.first, facts.records.last, facts.bytes);
    buffer_print(out, "branches: %zu\nclosed-branches: %zu\nholes: %zu\nclosed-holes: %zu\n",
                 facts.branches, facts.closed_branches, facts.holes, facts.closed_holes);
    buffer_print(out, "kept: %" PRIu64 "\n", facts.kept);
    buffer_print(out, "checkpoints: %zu\n", log->marks.by_name.count);
    if (log->control.destroyed)
        buffer_print(out, "destroyed: yes\n");
    policy_print(&log->control.policy, DIRECTORY_LOG, out);
    for (size_t i = 0; i < holders->count; i++) {
        struct peer *peer = holders->peers[i];
        const uint64_t records = records_at(log, peer);
        buffer_print(out, "replica: %s %s at %" PRIu64 " lag %" PRIu64 "\n", shown(peer->name).text,
                     peer_state_name(peer->state), records, facts.furthest - records);
    }
    warn(log, &facts, print_warning, out);
    return 0;
}

int log_describe_holes(struct log *log, struct buffer *out, struct need *need, struct error *err)
{
    const int code = enter(log, need, err);
    struct hole *holes;

    if (code != 0)
        return code;
    const size_t count = history_holes(log, &log->main, false, &holes);
    for (size_t i = 0; i < count; i++) {
        if (holes[i].first <= holes[i].last)
            buffer_print(out, "%" PRIu64 "-%" PRIu64, holes[i].first, holes[i].last);
        else
            buffer_print(out, "entries after %" PRIu64, holes[i].last);
        buffer_print(out, "%s\n", holes[i].closed ? " closed" : "");
    }
    free(holes);
    return 0;
}

static void add_warning(void *warnings, const char *text)
{
    json_array_append_new(warnings, json_sentence(text));
}

static json_t *report_replicas(struct log *log, const struct facts *facts, uint64_t *worst_lag)
{
    const struct peer_set *holders = &log->placement.holders;
    json_t *replicas = json_array();

    for (size_t i = 0; i < holders->count; i++) {
        struct peer *peer = holders->peers[i];
        const uint64_t records = records_at(log, peer);
        *worst_lag = MAX(*worst_lag, facts->furthest - records);
        json_array_append_new(
            replicas, json_pack("{s:o, s:s, s:o, s:o}", "name", json_name(peer->name), "state",
                                peer_state_name(peer->state), "records", json_count(records), "lag",
                                json_count(facts->furthest - records)));
    }
    return replicas;
}

static json_t *json_head(const struct address *head)
{
    return head->number > 0 ? json_string(address_format(head).text) : json_null();
}

static json_t *report_surveyed(const struct surveyed *surveyed)
{
    const struct log_counts *counts = &surveyed->counts;

    return json_pack("{s:o, s:o, s:o, s:o, s:o, s:o}", "name", json_name(surveyed->holder->name),
                     "head", json_head(&counts->head), "records", json_count(counts->records),
                     "bytes", json_count(counts->bytes), "branches", json_count(counts->branches),
                     "holes", json_count(counts->holes));
}

static void report_log(struct log *log, struct report *report)
{
    const struct facts facts = gather(log);
    json_t *entry = json_object();
    uint64_t lag = 0;

    json_object_set_new(entry, "name", json_name(log_name(log)));
    json_object_set_new(entry, "kind", json_string("log"));
    json_object_set_new(entry, "id", json_string(hex_of(BYTES_OF(log->charter.id)).text));
    json_object_set_new(entry, "writer", json_name(facts.writer));
    json_object_set_new(entry, "is_writer", json_boolean(log_is_writer(log)));
    json_object_set_new(entry, "holder", json_boolean(log->placement.held));
    json_object_set_new(entry, "head", json_head(&facts.head));
    json_object_set_new(entry, "records", json_count(facts.records.held));
    json_object_set_new(entry, "kept", json_count(facts.kept));
    json_object_set_new(entry, "bytes", json_count(facts.bytes));
    json_object_set_new(entry, "branches", json_count(facts.branches));
    json_object_set_new(entry, "holes", json_count(facts.holes));
    json_object_set_new(entry, "handing_over", json_boolean(log_has_surplus(log)));
    json_object_set_new(entry, "settings", policy_json(&log->control.policy, DIRECTORY_LOG));
    json_object_set_new(entry, "replicas", report_replicas(log, &facts, &lag));
    json_object_set_new(entry, "lag", json_count(lag));
    if (log->surveyed != NULL && !log->placement.held && !log_is_writer(log))
        json_object_set_new(entry, "at_holder", report_surveyed(log->surveyed));
    json_array_append_new(report->entries, entry);
    warn(log, &facts, add_warning, report->warnings);
}

void logs_report(struct node *node, struct report *report)
{
    for (size_t i = 0; i < node->logs->count; i++) {
        struct log *log = node->logs->all[i];
        struct error err;
        if (!log_exists(log))
            continue;
        if (log_arrange(log, &err) == 0)
            report_log(log, report);
        else
            add_warning(report->warnings, err.text);
    }
    logs_report_losses(node, report);
}
