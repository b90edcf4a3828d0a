/* The logs that a node knows of: their charters, newest controls, names and keys. */
#include "src/log/internal.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

int log_fail(const struct log *log, struct error *err, int code, const char *format, ...)
{
    char cause[sizeof err->text];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(cause, sizeof cause, format, arguments);
    va_end(arguments);
    return error_set(err, code, "log '%s' %s", shown(log_name(log)).text, cause);
}

const struct secret *log_reading_key(const struct log *log)
{
    return log->charter.policy.encrypt && log->secrets.can_read ? &log->secrets.reading : NULL;
}

struct log_rows log_reader(const struct log *log)
{
    return (struct log_rows){store_reader(log->node->data), log->slot, log_reading_key(log)};
}

uint64_t log_cut(const struct log *log, uint64_t strand)
{
    return log->control.destroyed ? HEIGHT_MAX + 1 : control_cut(&log->control, strand).height;
}

uint64_t log_own_cut(const struct log *log, uint64_t strand)
{
    return log->node->config.keep_all ? 0 : log_cut(log, strand);
}

bool log_exists(const struct log *log)
{
    return log->known && (!log->control.destroyed || log->node->config.keep_all);
}

const char *log_name(const struct log *log)
{
    return log->shown_name != NULL ? log->shown_name : log->charter.name;
}

const struct hash *log_id(const struct log *log)
{
    return &log->charter.id;
}

const struct policy *log_policy(const struct log *log)
{
    return &log->control.policy;
}

int64_t log_modified_ns(const struct log *log)
{
    int64_t time_ns = log->charter.created_ns;

    if (log->arranged)
        return MAX(time_ns, log->main.tip.time_ns);
    for (size_t i = 0; i < log->graph.count; i++)
        time_ns = MAX(time_ns, log->graph.vertices[i].run.tip.time_ns);
    return time_ns;
}

size_t logs_count(const struct node *node)
{
    return node->logs->count;
}

struct log *log_at(const struct node *node, size_t index)
{
    return node->logs->all[index];
}

const struct log_counters *logs_counters(const struct node *node)
{
    return &node->logs->counters;
}

struct log *log_by_tag(const struct logs *logs, uint64_t tag)
{
    return map_get(&logs->by_tag, KEY_OF(tag));
}

struct log *log_by_id(const struct node *node, const struct hash *id)
{
    struct log *log = log_by_tag(node->logs, hash_tag(id));

    return log != NULL && log->known && hash_equal(id, &log->charter.id) ? log : NULL;
}

struct log *log_find(const struct node *node, const char *name)
{
    const char *at = strrchr(name, '@');
    uint8_t id[LOG_SHOWN_ID_SIZE];

    for (struct log *log = map_get(&node->logs->by_name, slice_text(name)); log != NULL;
         log = log->next_of_name) {
        if (log_exists(log) && log->shown_name == NULL)
            return log;
    }
    if (at == NULL || !hex_parse(slice_text(at + 1), id, sizeof id))
        return NULL;
    struct log *log = log_by_tag(node->logs, load_u64(id));
    return log != NULL && log_exists(log) &&
                   slice_equal(slice_text(log->charter.name), slice_of(name, (size_t)(at - name)))
               ? log
               : NULL;
}

static void notify(struct observers *observers)
{
    struct link *const outer = observers->next;

    for (struct link *at = observers->list.first; at != NULL; at = observers->next) {
        struct log_observer *observer = CONTAINER_OF(at, struct log_observer, link);
        observers->next = at->next;
        observer->changed(observer);
    }
    observers->next = outer;
}

void log_notify(struct log *log)
{
    notify(&log->observers);
}

void log_observe(struct node *node, struct log *log, struct log_observer *observer)
{
    list_append(log != NULL ? &log->observers.list : &node->logs->observers.list, &observer->link);
}

void log_unobserve(struct node *node, struct log *log, struct log_observer *observer)
{
    struct observers *observers = log != NULL ? &log->observers : &node->logs->observers;

    if (observers->next == &observer->link)
        observers->next = observer->link.next;
    list_remove(&observers->list, &observer->link);
}

/* Every node reaches the same answer from the same charters. */
static bool has_better_claim(const struct log *a, const struct log *b)
{
    if (a->control.destroyed != b->control.destroyed)
        return b->control.destroyed;
    if (a->charter.created_ns != b->charter.created_ns)
        return a->charter.created_ns < b->charter.created_ns;
    return hash_tag(&a->charter.id) < hash_tag(&b->charter.id);
}

static void settle_name(struct logs *logs, const char *name)
{
    struct log *const first = map_get(&logs->by_name, slice_text(name));
    const struct log *owner = NULL;

    for (const struct log *log = first; log != NULL; log = log->next_of_name) {
        if (log_exists(log) && (owner == NULL || has_better_claim(log, owner)))
            owner = log;
    }
    for (struct log *log = first; log != NULL; log = log->next_of_name) {
        if (log == owner) {
            free(log->shown_name);
            log->shown_name = NULL;
        } else if (log->shown_name == NULL && log_exists(log)) {
            struct buffer text = {0};
            buffer_print(&text, "%s@%s", name,
                         hex_of(slice_of(log->charter.id.bytes, LOG_SHOWN_ID_SIZE)).text);
            log->shown_name = (char *)text.data;
        }
    }
    notify(&logs->observers);
}

void log_publish(struct log *log)
{
    log->stored = true;
    log->node->logs->changes++;
    if (!log->known) {
        log->known = true;
        settle_name(log->node->logs, log->charter.name);
    }
}

void control_rank(const struct control *control, const struct hash *batch, uint8_t rank[RANK_SIZE])
{
    rank[0] = control->destroyed;
    store_u64(rank + 1, control->revision);
    store_u64(rank + 9, hash_tag(batch));
}

/* What a fork trimmed is gone from some nodes for good, so the writer repeats its cuts. */
static void keep_outranked(struct log *log, const struct control *loser,
                           const struct control *winner)
{
    for (size_t i = 0; log->secrets.can_sign && i < loser->cut_count; i++) {
        if (control_cut(winner, loser->cuts[i].strand).height < loser->cuts[i].height)
            control_add_cut(&log->outranked, &loser->cuts[i]);
    }
}

void log_take_control(struct log *log, const struct batch *batch)
{
    struct control control;
    uint8_t rank[RANK_SIZE];

    if (!entries_control(batch->entries, &control))
        return;
    control_rank(&control, &batch->tip.hash, rank);
    if (memcmp(rank, log->rank, RANK_SIZE) <= 0) {
        keep_outranked(log, &control, &log->control);
        control_free(&control);
        return;
    }
    const bool newly_destroyed = control.destroyed && !log->control.destroyed;
    control.policy.encrypt = log->charter.policy.encrypt;
    keep_outranked(log, &log->control, &control);
    control_free(&log->control);
    log->control = control;
    memcpy(log->rank, rank, RANK_SIZE);
    log->control_stub.size = 0;
    buffer_put_slice(&log->control_stub, batch->stub);
    log->placement.current = false;
    log->node->logs->cluster_changes++;
    log_rearrange(log, NULL);
    if (newly_destroyed) {
        log->node->logs->existing--;
        settle_name(log->node->logs, log->charter.name);
    }
}

static struct log_secrets find_secrets(const struct node *node, const struct charter *charter)
{
    struct log_secrets secrets = {0};

    if (public_key_equal(&charter->creator, &node->id))
        secrets = secrets_of_creator(&node->seed, charter);
    else
        log_keys_load(store_reader(node->local), &charter->id, &secrets, NULL);
    return secrets.can_read && secrets_fit(&secrets, charter) ? secrets : (struct log_secrets){0};
}

static struct log *add_log(struct logs *logs, uint32_t slot, const struct charter *charter,
                           struct slice wire)
{
    struct log *log = allocate(sizeof *log);
    const uint64_t tag = hash_tag(&charter->id);

    log->node = logs->node;
    log->index = logs->count;
    log->slot = slot;
    log->charter = *charter;
    buffer_put_slice(&log->charter_wire, wire);
    log->control = (struct control){.writer = charter->creator, .policy = charter->policy};
    log->secrets = find_secrets(logs->node, charter);
    log->indexed = !charter->policy.encrypt || log->secrets.can_read;
    log->used_ms = env_now_ms(logs->node->env);
    log->next_of_name = map_get(&logs->by_name, slice_text(charter->name));

    logs->all = grow(logs->all, logs->count, sizeof(struct log *));
    logs->all[logs->count++] = log;
    logs->existing++;
    logs->next_slot = MAX(logs->next_slot, slot + 1);
    map_put(&logs->by_tag, KEY_OF(tag), log);
    map_put(&logs->by_name, slice_text(charter->name), log);
    return log;
}

int log_admit(struct logs *logs, const struct charter *charter, struct slice wire, struct log **out,
              struct error *err)
{
    *out = log_by_tag(logs, hash_tag(&charter->id));
    if (*out != NULL && !hash_equal(&(*out)->charter.id, &charter->id))
        return error_set(err, EEXIST, "another log's id starts like that of '%s'",
                         shown(charter->name).text);
    if (*out != NULL)
        return 0;
    if (logs->existing >= LOGS_MAX || logs->next_slot >= LOG_SLOTS_MAX)
        return error_set(err, ENOSPC,
                         "no room for log '%s': a cluster holds %d logs at once, and %d ever",
                         shown(charter->name).text, LOGS_MAX, LOG_SLOTS_MAX);
    *out = add_log(logs, logs->next_slot, charter, wire);
    return 0;
}

struct loading {
    struct logs *logs;
    struct error *err;
    int code;
};

static void load_run(void *context, const struct run *run)
{
    struct log *log = context;

    graph_apply(&log->graph, &(struct run_change){.run = *run});
}

/* These were verified when they were stored, and their pages have checksums. */
static void load_log(void *context, const struct catalogue_row *row)
{
    struct loading *loading = context;
    struct charter charter;
    struct batch control;

    if (loading->code == 0)
        loading->code = charter_parse(&charter, row->charter, loading->err);
    if (loading->code == 0 && row->control.size > 0)
        loading->code = batch_parse(&control, row->control, loading->err);
    if (loading->code != 0)
        return;

    struct log *log = add_log(loading->logs, row->slot, &charter, row->charter);
    const struct log_rows rows = log_reader(log);
    log->indexed = log->indexed && row->indexed;
    if (row->control.size > 0)
        log_take_control(log, &control);
    loading->code = log_runs_each(&rows, load_run, log, loading->err);
    log->caught_up = log->graph.count > 0;
    log_publish(log);
}

int catalogue_load(struct logs *logs, struct error *err)
{
    struct loading loading = {.logs = logs, .err = err};
    const int code = log_table_each(store_reader(logs->node->data), load_log, &loading, err);

    if (loading.code == EBADMSG)
        err->code = loading.code = EUCLEAN;
    return code != 0 ? code : loading.code;
}

static void log_free(struct log *log)
{
    timer_stop(log->node->env, &log->follow_timer);
    free(log->shown_name);
    buffer_free(&log->charter_wire);
    buffer_free(&log->control_stub);
    control_free(&log->control);
    control_free(&log->outranked);
    free(log->aging);
    graph_free(&log->graph);
    marks_free(&log->marks);
    history_free(&log->main);
    history_free(&log->side);
    free(log->spans.spans);
    peer_set_free(&log->placement.holders);
    free(log->progress);
    free(log->surveyed);
    explicit_bzero(&log->secrets, sizeof log->secrets);
    free(log);
}

void catalogue_free(struct logs *logs)
{
    for (size_t i = 0; i < logs->count; i++)
        log_free(logs->all[i]);
    free(logs->all);
    map_clear(&logs->by_tag, NULL);
    map_clear(&logs->by_name, NULL);
}
