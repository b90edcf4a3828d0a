#include "src/log/push.h"

#include "src/log/ingest.h"
#include "src/log/writer.h"

#include <string.h>

enum {
    PEER_REQUESTS_MAX = 4,
    BACKOFF_MIN_MS = 50,
    BACKOFF_MAX_MS = 2000,
    REST_MS = 3,
    SLOW_BYTES_PER_MS = 16,
    ANNOUNCE_MEMBERS_MAX = 64, /* In a larger cluster gossip is as quick. */
};

/* In flight to all peers. A peer with nothing in flight may still send a small page. */
#define PUSH_BYTES_MAX (16 * MIB)
#define SMALL_PAGE_SIZE (64 * KIB)

struct feed {
    struct writer *writer;
    struct channel *channel;
    bool target;
    uint64_t from; /* The peer has confirmed `from` to `confirmed`. */
    uint64_t confirmed;
    bool introduced; /* It has the charter and the control of `rank`. */
    uint8_t rank[RANK_SIZE];
    struct link link;
    bool queued;
    bool sending;
    uint64_t resets; /* So that an answer to an earlier cursor confirms nothing. */
    bool refused;
    struct timer rest;
};

/* All that goes to one peer. */
struct channel {
    struct pusher *pusher;
    struct peer *peer;
    struct list ready;
    size_t requests;
    uint64_t backoff_ms;
    struct timer timer;
};

struct pusher {
    struct logs *logs;
    struct map channels; /* By the peer's index. */
    size_t bytes;
};

struct sent {
    struct feed *feed;
    uint64_t resets;
    uint64_t last;
    uint64_t records_before;
    uint64_t records;
    bool full; /* More was ready than it had room for. */
};

struct push {
    struct channel *channel;
    struct sent *parcels;
    size_t count;
    size_t size;
};

void push_open(struct logs *logs)
{
    logs->pusher = allocate(sizeof *logs->pusher);
    logs->pusher->logs = logs;
    net_handle(logs->node, push_route, push_receive, logs);
}

static void channel_free(void *context)
{
    struct channel *channel = context;

    timer_stop(channel->pusher->logs->node->env, &channel->timer);
    free(channel);
}

void push_close(struct logs *logs)
{
    map_clear(&logs->pusher->channels, channel_free);
    free(logs->pusher);
}

uint64_t push_timeout_ms(const struct node *node, size_t size)
{
    return node->config.ack_timeout_ms + size / SLOW_BYTES_PER_MS;
}

/* A batch leaves before it is on this node's disk only if its quorum needs a peer anyway. Otherwise
 * a crash could leave the peers ahead of a writer that is free to go on without them. */
static uint64_t sendable_height(struct writer *writer)
{
    return quorum_of_peers(writer->log, 0) > 0 ? writer->sealed.height : writer->committed.height;
}

static void enqueue(struct feed *feed)
{
    if (feed->target && !feed->queued && !feed->sending && !timer_running(&feed->rest) &&
        feed->confirmed < sendable_height(feed->writer)) {
        feed->queued = true;
        list_append(&feed->channel->ready, &feed->link);
    }
}

/* Adds the batch after `sent->last` to the parcel, or passes over it if it is no longer kept here.
 * False if it cannot be read now. */
static bool add_batch(struct writer *writer, struct sent *sent, struct buffer *parcel,
                      struct buffer *wire)
{
    struct log *log = writer->log;
    const uint64_t height = sent->last + 1;
    const struct draft *draft = writer_sealed(writer, height);
    const struct view chain = {log, tip_strand(&writer->committed), writer->committed.height,
                               writer->lane, VIEW_CHECKPOINT};
    const struct history *history = NULL;
    struct batch batch;
    struct error err;

    if (draft != NULL) {
        batch_parse(&batch, buffer_slice(&draft->wire), NULL);
    } else if (log_history(&chain, &history, &err) != 0) {
        sent->last = MAX(sent->last, log->control.destroyed ? writer->committed.height : 0);
        return false;
    } else {
        const struct segment *segment = history_at(history, height);
        if (segment == NULL || segment->run->keeping != KEEPING_WHOLE ||
            height < log_cut_for(log, sent->feed->channel->peer, tip_strand(&segment->run->tip))) {
            sent->last = height;
            return true;
        }
        if (log_read(log, segment->run, height, true, wire, &batch, &err) != 0)
            return false;
    }
    buffer_put_sized(parcel, buffer_slice(draft != NULL ? &draft->wire : wire));
    sent->records_before = MIN(sent->records_before, batch.before.records);
    sent->records = batch.tip.totals.records;
    sent->last = height;
    return true;
}

static struct sent add_parcel(struct feed *feed, size_t room, struct buffer *body)
{
    struct writer *writer = feed->writer;
    struct log *log = writer->log;
    const uint64_t top = sendable_height(writer);
    struct sent sent = {feed, feed->resets, feed->confirmed, UINT64_MAX, 0, false};
    struct buffer parcel = {0};
    struct buffer wire = {0};

    feed->introduced = feed->introduced && memcmp(feed->rank, log->rank, RANK_SIZE) == 0;
    memcpy(feed->rank, log->rank, RANK_SIZE);
    parcel_start(&parcel, log, !feed->introduced);
    while (sent.last < top && add_batch(writer, &sent, &parcel, &wire) && parcel.size < room)
        continue;
    sent.full = sent.last < top;
    buffer_put_sized(body, buffer_slice(&parcel));
    buffer_free(&parcel);
    buffer_free(&wire);
    return sent;
}

static net_answered on_answer;

static void send_ready(void *context)
{
    struct channel *channel = context;
    struct pusher *pusher = channel->pusher;
    struct node *node = pusher->logs->node;

    while (channel->ready.first != NULL && !timer_running(&channel->timer) && !node->closing &&
           channel->requests < (pusher->bytes < PUSH_BYTES_MAX ? PEER_REQUESTS_MAX : 1)) {
        const size_t room = pusher->bytes < PUSH_BYTES_MAX ? PAGE_SIZE_TARGET : SMALL_PAGE_SIZE;
        struct push *push = allocate(sizeof *push);
        struct buffer body = {0};
        while (channel->ready.first != NULL && body.size < room && push->count < PUSH_PARCELS_MAX) {
            struct feed *feed = CONTAINER_OF(list_pop(&channel->ready), struct feed, link);
            feed->queued = false;
            feed->sending = true;
            push->parcels = grow(push->parcels, push->count, sizeof *push->parcels);
            push->parcels[push->count++] = add_parcel(feed, room - body.size, &body);
        }
        push->channel = channel;
        push->size = body.size;
        pusher->bytes += body.size;
        channel->requests++;
        net_call(node, channel->peer, push_route, &body, push_timeout_ms(node, body.size),
                 on_answer, push);
    }
}

static void end_rest(void *context)
{
    struct feed *feed = context;

    enqueue(feed);
    send_ready(feed->channel);
}

/* A peer whose answer no quorum needed gets what follows in the next moment as one page, and so
 * verifies and fsyncs once for all of it. */
static void rest_if_spare(const struct sent *sent)
{
    struct feed *feed = sent->feed;
    struct writer *writer = feed->writer;
    const size_t needed = quorum_of_peers(writer->log, 0);

    if (needed > 0 && !sent->full && sent->last > feed->confirmed &&
        push_reach(writer, sent->last, needed) >= sent->last)
        timer_start(writer->log->node->env, &feed->rest, REST_MS, end_rest, feed);
}

/* Returns whether the feed has moved on. */
static bool take_verdict(const struct sent *sent, bool answered, struct slice refusal)
{
    struct feed *feed = sent->feed;
    struct log *log = feed->writer->log;
    const bool stored = answered && refusal.size == 0;
    const bool moved = stored && (sent->resets != feed->resets || sent->last > feed->confirmed);

    if (answered && !stored && !feed->refused && !feed->introduced) {
        struct buffer text = {0};
        text_escape(refusal, &text);
        env_note(log->node->env, LEVEL_WARNING, "node %s does not store log '%s': %s",
                 shown(feed->channel->peer->name).text, shown(log_name(log)).text,
                 buffer_text(&text));
        buffer_free(&text);
    }
    feed->refused = answered ? !stored && (feed->refused || !feed->introduced) : feed->refused;
    feed->sending = false;
    feed->introduced = stored;
    if (stored && sent->resets == feed->resets) {
        struct progress *progress = log_progress(log, feed->channel->peer);
        rest_if_spare(sent);
        feed->confirmed = sent->last;
        if (progress->records >= sent->records_before)
            progress->records = MAX(progress->records, sent->records);
    }
    enqueue(feed);
    return moved;
}

static void on_answer(void *context, struct peer *peer UNUSED, const struct error *err,
                      struct slice answer)
{
    struct push *push = context;
    struct channel *channel = push->channel;
    struct reader reader = reader_of(answer);
    bool moved = false;

    channel->requests--;
    channel->pusher->bytes -= push->size;
    for (size_t i = 0; i < push->count; i++) {
        const struct slice refusal = read_sized(&reader, sizeof err->text);
        moved |= take_verdict(&push->parcels[i], err == NULL && !reader.failed, refusal);
    }
    channel->backoff_ms = moved ? 0 : MIN(channel->backoff_ms * 2 + BACKOFF_MIN_MS, BACKOFF_MAX_MS);
    if (!moved)
        timer_start(channel->pusher->logs->node->env, &channel->timer, channel->backoff_ms,
                    send_ready, channel);
    for (size_t i = 0; i < push->count; i++)
        quorum_update(push->parcels[i].feed->writer);
    send_ready(channel);
    free(push->parcels);
    free(push);
}

static struct feed *feed_for(struct writer *writer, struct peer *peer)
{
    struct pusher *pusher = writer->log->node->logs->pusher;
    struct channel *channel = map_get(&pusher->channels, KEY_OF(peer->index));

    if (channel == NULL) {
        channel = allocate(sizeof *channel);
        *channel = (struct channel){.pusher = pusher, .peer = peer};
        map_put(&pusher->channels, KEY_OF(peer->index), channel);
    }
    for (size_t i = 0; i < writer->feed_count; i++) {
        if (writer->feeds[i]->channel == channel)
            return writer->feeds[i];
    }
    struct feed *feed = allocate(sizeof *feed);
    *feed = (struct feed){.writer = writer, .channel = channel, .from = 1};
    writer->feeds = grow(writer->feeds, writer->feed_count, sizeof(struct feed *));
    writer->feeds[writer->feed_count++] = feed;
    return feed;
}

static void dequeue(struct feed *feed)
{
    if (feed->queued)
        list_remove(&feed->channel->ready, &feed->link);
    feed->queued = false;
}

static void restart_after(struct feed *feed, uint64_t height)
{
    dequeue(feed);
    feed->from = height + 1;
    feed->confirmed = height;
    feed->resets++;
}

/* A peer that comes in starts at what has no quorum yet, or where the one it replaces stopped. */
static void retarget(struct writer *writer, const struct peer_set *targets)
{
    uint64_t resume = writer->settled;

    for (size_t i = 0; i < writer->feed_count; i++) {
        struct feed *feed = writer->feeds[i];
        if (feed->target && !peer_set_has(targets, feed->channel->peer)) {
            resume = MIN(resume, feed->confirmed);
            feed->target = false;
            dequeue(feed);
        }
    }
    writer->target_count = 0;
    for (size_t i = 0; i < targets->count; i++) {
        if (targets->peers[i]->self)
            continue;
        struct feed *feed = feed_for(writer, targets->peers[i]);
        if (!feed->target) {
            if (feed->confirmed < resume)
                restart_after(feed, resume);
            feed->channel->backoff_ms = 0;
            timer_stop(writer->log->node->env, &feed->channel->timer);
        }
        feed->target = true;
        writer->target_count++;
    }
}

size_t push_targets(struct writer *writer)
{
    struct log *log = writer->log;
    const uint64_t version = ring_version(log->node);
    const uint64_t changes = log->node->logs->cluster_changes;
    struct peer_set targets = {0};

    if (writer->targets_version == version && writer->targets_changes == changes)
        return writer->target_count;
    writer->targets_version = version;
    writer->targets_changes = changes;
    ring_targets(log->node, log_position(log), &log_placement(log)->holders, &targets);
    retarget(writer, &targets);
    peer_set_free(&targets);
    return writer->target_count;
}

void push_kick(struct writer *writer)
{
    push_targets(writer);
    for (size_t i = 0; i < writer->feed_count; i++) {
        enqueue(writer->feeds[i]);
        send_ready(writer->feeds[i]->channel);
    }
}

void push_restart(struct writer *writer)
{
    for (size_t i = 0; i < writer->feed_count; i++)
        restart_after(writer->feeds[i], writer->settled);
    push_targets(writer);
}

void push_from(struct writer *writer, uint64_t first)
{
    push_targets(writer);
    for (size_t i = 0; i < writer->feed_count; i++) {
        timer_stop(writer->log->node->env, &writer->feeds[i]->rest);
        if (writer->feeds[i]->from > first)
            restart_after(writer->feeds[i], first - 1);
    }
}

void push_forget(struct writer *writer)
{
    for (size_t i = 0; i < writer->feed_count; i++) {
        dequeue(writer->feeds[i]);
        timer_stop(writer->log->node->env, &writer->feeds[i]->rest);
        free(writer->feeds[i]);
    }
    free(writer->feeds);
}

uint64_t push_reach(const struct writer *writer, uint64_t first, size_t count)
{
    uint64_t best = first - 1;

    for (size_t i = 0; i < writer->feed_count; i++) {
        const uint64_t height = writer->feeds[i]->confirmed;
        size_t have = 0;
        for (size_t j = 0; j < writer->feed_count && height > best; j++)
            have += writer->feeds[j]->from <= first && writer->feeds[j]->confirmed >= height;
        if (have >= count && height > best)
            best = height;
    }
    return best;
}

static void on_parcel_answer(void *context, struct peer *peer, const struct error *err,
                             struct slice answer)
{
    const struct completion completion = *(struct completion *)context;
    struct reader reader = reader_of(answer);

    free(context);
    if (err == NULL && (read_sized(&reader, sizeof err->text).size > 0 || reader.failed))
        complete_with(completion, EIO, "node %s did not store it", shown(peer->name).text);
    else
        complete(completion, err);
}

void push_parcel(struct node *node, struct peer *peer, struct slice parcel,
                 struct completion completion)
{
    struct buffer body = {0};

    buffer_put_sized(&body, parcel);
    net_call(node, peer, push_route, &body, push_timeout_ms(node, parcel.size), on_parcel_answer,
             duplicate(&completion, sizeof completion));
}

void push_announce(struct log *log)
{
    const struct peer_set *members = cluster_members(log->node);
    struct buffer parcel = {0};

    parcel_start(&parcel, log, true);
    for (size_t i = 0; i < members->count && members->count <= ANNOUNCE_MEMBERS_MAX; i++) {
        if (!members->peers[i]->self && peer_usable(members->peers[i]))
            push_parcel(log->node, members->peers[i], buffer_slice(&parcel),
                        (struct completion){0});
    }
    buffer_free(&parcel);
}
