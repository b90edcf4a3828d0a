/* A log as the pages of a bundle. See docs/formats/bundle.md and docs/protocol/export.md. */
#include "src/log/recovery.h"

#include "src/cluster/net.h"
#include "src/log/commit.h"
#include "src/log/ingest.h"
#include "src/node/recovery.h"

static const char export_route[] = "log-export";

/* Lanes are local to a store, so one node gives every page. */
struct position {
    struct hash log;
    struct public_key source;
    struct place place; /* Of the next batch; height 0 at the end. */
};

struct export
{
    struct log *log;
    struct position position;
    struct peer_set sources; /* Others to try, for the first page. */
    size_t next_source;
    struct buffer *cursor;
    struct buffer *page;
    struct completion completion;
};

static void position_put(struct buffer *out, const struct position *position)
{
    buffer_put_slice(out, BYTES_OF(position->log));
    buffer_put_slice(out, BYTES_OF(position->source));
    buffer_put_varint(out, position->place.lane);
    buffer_put_varint(out, position->place.height);
}

static void position_read(struct reader *reader, struct position *position)
{
    read_into(reader, &position->log, sizeof position->log);
    read_into(reader, &position->source, sizeof position->source);
    position->place.lane = (uint32_t)read_bounded(reader, LANES_MAX);
    position->place.height = read_bounded(reader, HEIGHT_MAX + 1);
}

static bool has_every_batch(struct log *log)
{
    for (size_t i = 0; i < log->graph.count; i++)
        if (log->graph.vertices[i].run.keeping != KEEPING_WHOLE)
            return false;
    return log_placement(log)->held && log->graph.count > 0 && !recovery_under_way(log->node);
}

/* A page may come back without batches while the log changes; the next one goes on from there. */
static int fill_page(struct log *log, struct place *place, struct buffer *page, struct error *err)
{
    struct buffer wire = {0};
    struct batch batch;
    const uint64_t damaged = log->node->logs->counters.batches_damaged;
    int code = 0;

    parcel_start(page, log, true);
    for (size_t count = 0; code == 0 && page->size < PAGE_SIZE_TARGET && count < PARCEL_BATCHES_MAX;
         count++) {
        const struct run *run = log_next_run(log, KEEPING_WHOLE, place);
        if (run == NULL) {
            *place = (struct place){0};
            break;
        }
        code = log_read(log, run, place->height, true, &wire, &batch, err);
        if (code == 0) {
            buffer_put_sized(page, buffer_slice(&wire));
            place->height++;
        }
    }
    buffer_free(&wire);
    /* Going on would make a backup with a hole that the replicas can still fill. */
    if (recovery_under_way(log->node) || log->node->logs->counters.batches_damaged != damaged)
        return log_fail(log, err, EIO, "is damaged; run 'replfs verify --repair' and export again");
    return code == EAGAIN ? 0 : code;
}

static void on_export(void *context, struct request *request)
{
    struct logs *logs = context;
    struct reader reader = reader_of(request->body);
    struct buffer answer = {0};
    struct buffer page = {0};
    struct position position;
    struct error err;

    position_read(&reader, &position);
    struct log *log = log_by_id(logs->node, &position.log);
    if (reader.failed) {
        request_refuse_malformed(request);
    } else if (log == NULL || !log_exists(log) || !has_every_batch(log)) {
        error_set(&err, ENOENT, "it has no whole copy");
        request_refuse(request, &err);
    } else if (fill_page(log, &position.place, &page, &err) != 0) {
        request_refuse(request, &err);
    } else {
        position_put(&answer, &position);
        buffer_put_slice(&answer, buffer_slice(&page));
        request_answer(request, &answer);
    }
    buffer_free(&page);
}

void export_open(struct logs *logs)
{
    net_handle(logs->node, export_route, on_export, logs);
}

static void finish(void *context, const struct error *err)
{
    struct export *export = context;

    export->cursor->size = 0;
    if (err == NULL && export->position.place.height != 0)
        position_put(export->cursor, &export->position);
    complete(export->completion, err);
    peer_set_free(&export->sources);
    free(export);
}

static void export_from_here(struct export *export)
{
    struct log *log = export->log;
    struct error err;

    export->position.source = log->node->id;
    if (recovery_under_way(log->node))
        log_fail(log, &err, EBUSY, "is being salvaged; export it again when that is done");
    else if (fill_page(log, &export->position.place, export->page, &err) == 0)
        err.code = 0;
    finish(export, err.code != 0 ? &err : NULL);
}

static void try_next_source(struct export *export);

static void on_page(void *context, struct peer *peer, const struct error *failure,
                    struct slice answer)
{
    struct export *export = context;
    struct reader reader = reader_of(answer);
    struct position next;
    struct parcel parcel;
    struct error err;

    position_read(&reader, &next);
    if (failure == NULL && !reader.failed && parcel_parse(&parcel, reader.rest) &&
        hash_equal(&parcel.log, log_id(export->log))) {
        export->position.source = peer->id;
        export->position.place = next.place;
        buffer_put_slice(export->page, reader.rest);
        finish(export, NULL);
    } else if (export->cursor->size == 0) {
        try_next_source(export);
    } else {
        log_fail(export->log, &err, EHOSTUNREACH, "stopped coming from %s (%s); export it again",
                 peer->name, failure != NULL ? failure->text : "a malformed answer");
        finish(export, &err);
    }
}

static void ask(struct export *export, struct peer *peer)
{
    struct node *node = export->log->node;
    struct buffer body = {0};

    position_put(&body, &export->position);
    net_call(node, peer, export_route, &body, 6 * node->config.ack_timeout_ms, on_page, export);
}

/* With no whole copy in reach, a holder gives what it has; the bundle's check shows any hole. */
static void try_next_source(struct export *export)
{
    struct log *log = export->log;
    struct error err;

    while (export->next_source < export->sources.count && !log->node->closing) {
        struct peer *peer = export->sources.peers[export->next_source++];
        if (!peer->self && peer_usable(peer)) {
            ask(export, peer);
            return;
        }
    }
    if (log_placement(log)->held) {
        export_from_here(export);
        return;
    }
    log_fail(log, &err, EHOSTUNREACH,
             "is held by other nodes, and none gives it; see 'replfs peers'");
    finish(export, &err);
}

/* The writer comes first, being the freshest; but an archive has what the others have trimmed. */
static void start(struct export *export)
{
    struct log *log = export->log;
    const struct peer_set *holders = &log_placement(log)->holders;
    struct peer *writer = cluster_find(log->node, &log->control.writer);

    export->position = (struct position){.log = *log_id(log), .place.height = 1};
    if (((writer != NULL && writer->self) || log->node->config.keep_all) && has_every_batch(log)) {
        export_from_here(export);
        return;
    }
    if (writer != NULL && peer_set_has(holders, writer))
        peer_set_add(&export->sources, writer);
    for (size_t i = 0; !has_every_batch(log) && i < holders->count; i++)
        peer_set_add(&export->sources, holders->peers[i]);
    try_next_source(export);
}

void log_export_step(struct node *node, const char *name, struct buffer *cursor,
                     struct buffer *page, struct completion completion)
{
    struct reader reader = reader_of(buffer_slice(cursor));
    struct position position;

    position_read(&reader, &position);
    struct log *log = cursor->size == 0 ? log_find(node, name) : log_by_id(node, &position.log);
    struct peer *source = cluster_find(node, &position.source);
    if (cursor->size > 0 && (!reader_done(&reader) || source == NULL)) {
        complete_with(completion, EINVAL, "the export's cursor is malformed");
        return;
    }
    if (log == NULL || !log_exists(log)) {
        complete_with(completion, ENOENT, "there is no log '%s'", shown(name).text);
        return;
    }
    struct export *export = allocate(sizeof *export);
    *export = (struct export){
        .log = log, .position = position, .cursor = cursor, .page = page, .completion = completion};
    if (cursor->size == 0)
        start(export);
    else if (source->self)
        export_from_here(export);
    else
        ask(export, source);
}

void log_import_page(struct node *node, struct slice page, struct completion completion)
{
    struct parcel parcel;
    const struct log *log = parcel_parse(&parcel, page) ? log_by_id(node, &parcel.log) : NULL;

    if (log != NULL && !log_exists(log))
        complete_with(
            completion, EPERM,
            "log '%s' was destroyed in this cluster, for good; import it into a new store",
            shown(log->charter.name).text);
    else
        log_ingest(node, page, INGEST_REPAIR, completion);
}
