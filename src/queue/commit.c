#include "src/queue/commit.h"

#include "src/cluster/courier.h"
#include "src/queue/catch_up.h"

enum {
    PATIENCE_MS = 1000,
    PATIENCE_ROUND_TRIPS = 4,
    PATIENCE_BYTES_PER_MS = 1000,
};

struct leg {
    struct parcel parcel;
    struct commit *commit;
    bool awaited;
    bool missed;
};

struct commit {
    struct lane *lane;
    enum commit_need need;
    struct buffer bytes;
    struct completion completion; /* Zeroed once called. */
    struct error unsent;          /* Why an owner that is needed was not even asked. */
    struct timer patience;
    size_t awaited;
    struct leg legs[]; /* By rank. */
};

static struct env *env_of(const struct commit *commit)
{
    return commit->lane->queue->queues->node->env;
}

bool commit_awaits(const struct commit *commit, size_t rank)
{
    return commit->legs[rank].awaited;
}

uint64_t commit_patience_ms(const struct commit *commit)
{
    uint64_t rtt_us = 0;

    for (size_t rank = 0; rank < commit->lane->owner_count; rank++) {
        if (commit->legs[rank].awaited && rank != commit->lane->own_rank)
            rtt_us = MAX(rtt_us, lane_owner(commit->lane, rank)->rtt_us);
    }
    return PATIENCE_MS + PATIENCE_ROUND_TRIPS * rtt_us / US_PER_MS +
           commit->bytes.size / PATIENCE_BYTES_PER_MS;
}

void commit_give_up(struct commit *commit, const struct error *err)
{
    const struct completion completion = commit->completion;

    commit->completion = (struct completion){0};
    timer_stop(env_of(commit), &commit->patience);
    complete(completion, err);
}

static void on_patience_lost(void *commit)
{
    commit_give_up(commit, NULL);
}

/* Only now is the update on this node's disk for them to fetch. */
static void chase_those_who_missed(struct commit *commit)
{
    struct lane *lane = commit->lane;

    for (size_t rank = 0; rank < lane->owner_count; rank++) {
        if (commit->legs[rank].missed && lane_owner(lane, rank) != NULL)
            catch_up_both_ways(contact_of(lane->queue->queues, lane_owner(lane, rank)));
    }
}

static void leg_end(struct leg *leg, const struct error *fatal)
{
    struct commit *commit = leg->commit;

    leg->awaited = false;
    if (fatal != NULL)
        commit_give_up(commit, fatal);
    if (--commit->awaited > 0)
        return;
    commit_give_up(commit, NULL);
    chase_those_who_missed(commit);
    buffer_free(&commit->bytes);
    free(commit);
}

/* To a producer, an owner that stops or turns this node away is out of reach. Its own code would
 * say that this daemon stops, or that the producer lacks a right. */
static int code_for_producer(const struct commit *commit, int code)
{
    const bool stops =
        code == ESHUTDOWN || (code == ECANCELED && !queue_node(commit->lane->queue)->closing);

    return stops || code == EACCES || code == EKEYREVOKED ? EHOSTUNREACH : code;
}

static void on_answered(struct parcel *parcel, struct peer *peer, const struct error *err,
                        UNUSED struct slice answer)
{
    struct leg *leg = CONTAINER_OF(parcel, struct leg, parcel);
    struct error named;

    leg->missed = err != NULL;
    if (err == NULL || leg->commit->need == COMMIT_THIS_NODE) {
        leg_end(leg, NULL);
        return;
    }
    contact_shun(contact_of(leg->commit->lane->queue->queues, peer));
    error_set(&named, code_for_producer(leg->commit, err->code), "%s did not store the message: %s",
              shown(peer->name).text, err->text);
    leg_end(leg, &named);
}

static void on_stored(void *context, const struct error *err)
{
    struct leg *leg = context;
    struct commit *commit = leg->commit;

    if (err == NULL && commit->unsent.code != 0)
        err = &commit->unsent;
    if (err == NULL && commit->need == COMMIT_THIS_NODE && commit->awaited > 1 &&
        !commit->lane->queue->queues->node->closing)
        timer_start(env_of(commit), &commit->patience, commit_patience_ms(commit), on_patience_lost,
                    commit);
    leg_end(leg, err);
}

static int leg_send(struct leg *leg, struct peer *peer, struct error *err)
{
    struct commit *commit = leg->commit;

    if (peer == NULL || !peer_usable(peer))
        return error_set(err, EHOSTUNREACH, "an owner of the message is out of reach");
    leg->parcel = (struct parcel){.body = buffer_slice(&commit->bytes), .done = on_answered};
    return courier_send(commit->lane->queue->queues->courier, peer, &leg->parcel, err);
}

struct commit *commit_start(struct lane *lane, struct update *update, enum commit_need need,
                            struct completion completion)
{
    struct commit *commit = allocate(sizeof *commit + lane->owner_count * sizeof(struct leg));
    struct lane_change change = {0};

    commit->lane = lane;
    commit->need = need;
    commit->completion = completion;
    update->head = lane->head;
    update_encode(update, &commit->bytes);
    for (size_t rank = 0; rank < lane->owner_count; rank++) {
        struct leg *leg = &commit->legs[rank];
        struct error err;
        leg->commit = commit;
        leg->missed = rank != lane->own_rank && leg_send(leg, lane_owner(lane, rank), &err) != 0;
        leg->awaited = !leg->missed;
        commit->awaited += leg->awaited;
        if (leg->missed && need == COMMIT_EVERY_OWNER)
            commit->unsent = err;
    }
    /* What is stored here is read from the same bytes that the others get. */
    struct error unreadable;
    if (update_decode(&change.update, buffer_slice(&commit->bytes), &unreadable) != 0) {
        commit->unsent = unreadable;
        update_free(&change.update);
    }
    lane_store(lane, &change, (struct completion){on_stored, &commit->legs[lane->own_rank]});
    return commit;
}

static void on_received(void *delivery, const struct error *err)
{
    if (err != NULL)
        delivery_refuse(delivery, err);
    else
        delivery_answer(delivery, slice_of(NULL, 0));
}

void commit_receive(void *context, struct delivery *delivery)
{
    struct queues *queues = context;
    struct lane_change change = {0};
    struct lane *lane = NULL;
    struct error err;

    if (update_decode(&change.update, delivery->body, &err) != 0 ||
        (change.update.message_count > 0 && cluster_check_staying(queues->node, &err) != 0) ||
        lane_learn(&lane, queues, &change.update.head, delivery->peer, &err) != 0) {
        update_free(&change.update);
        delivery_refuse(delivery, &err);
        return;
    }
    lane_store(lane, &change, (struct completion){on_received, delivery});
}
