/* Any two replicas agree after the opening and four messages: every pair of states of every tree of
 * six batches under a charter. A smaller tree is one of these with batches that neither side has.
 *
 * A node keeps nothing between messages, so one node for each of a tree's 64 states is enough: each
 * message is handled by the node that has what its receiver would have once it stored the data. A
 * sample of the pairs is also run from end to end, on two nodes that do store it. */
#include "src/log/ingest.h"
#include "src/sync/compare.h"
#include "src/sync/partner.h"
#include "tests/sim/forge.h"
#include "tests/sim/logs.h"
#include "tests/sim/meeting.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <xxhash.h>

#include <cmocka.h>

enum {
    BATCHES = 6,
    STATES = 1 << BATCHES,
    SHAPES = 48, /* Rooted trees of seven nodes. */
    /* Forests of up to six nodes, each held by one side, the other, both or, if it has successors,
     * neither: 1 + 3 + 18 + 118 + 853 + 6,499 + 51,708. */
    CASES = 59200,
    MESSAGES_MAX = 6,
    SAMPLES_PER_SEED = 20,
};

/* The depth of each batch, in preorder; those that follow the charter have depth 1. */
struct shape {
    uint8_t depths[BATCHES];
};

struct tree {
    struct forge forge;
    struct buffer batches[BATCHES]; /* Each behind its size. */
    char name[64];
};

static const struct shape chain = {{1, 2, 3, 4, 5, 6}};

/* The index of the batch's predecessor, or -1 for the charter. */
static int parent_of(const struct shape *shape, int batch)
{
    int parent = batch - 1;

    while (parent >= 0 && shape->depths[parent] != shape->depths[batch] - 1)
        parent--;
    return parent;
}

/* Beyer and Hedetniemi's order, which from `chain` meets each shape once. False after the last. */
static bool next_shape(struct shape *shape)
{
    int last = BATCHES - 1;

    while (last >= 0 && shape->depths[last] == 1)
        last--;
    if (last < 0)
        return false;
    const int period = last - parent_of(shape, last);
    for (int batch = last; batch < BATCHES; batch++)
        shape->depths[batch] = shape->depths[batch - period];
    return true;
}

/* An honest writer starts a strand at each fork. With `one_strand`, every batch claims the same. */
static void tree_seal(struct tree *tree, const struct shape *shape, bool one_strand,
                      const struct secret *seed, size_t serial)
{
    struct tip tips[BATCHES];
    const uint8_t *depths = shape->depths;

    *tree = (struct tree){0};
    snprintf(tree->name, sizeof tree->name, "%s-%u%u%u%u%u%u-%zu", one_strand ? "lying" : "honest",
             depths[0], depths[1], depths[2], depths[3], depths[4], depths[5], serial);
    forge_open(&tree->forge, seed, tree->name, QUORUM_ALL);
    for (int batch = 0; batch < BATCHES; batch++) {
        const int parent = parent_of(shape, batch);
        const uint64_t strand = one_strand ? 1 : (uint64_t)batch + 1;
        tips[batch] = parent < 0 ? forge_root(&tree->forge, strand) : tips[parent];
        if (parent >= 0 && parent != batch - 1 && !one_strand)
            tip_start_strand(&tips[batch], strand);
        forge_record(&tree->forge, &tips[batch], slice_text("record"), &tree->batches[batch]);
    }
}

/* In a random order, which decides how the store lays them out. */
static void tree_deliver(const struct tree *tree, struct sim_node *node, unsigned state)
{
    struct buffer parcel = {0};

    forge_parcel(&tree->forge, &parcel);
    while (state != 0) {
        const uint64_t batch = sim_random(node->sim, BATCHES);
        if ((state >> batch & 1) != 0)
            buffer_put_slice(&parcel, buffer_slice(&tree->batches[batch]));
        state &= ~(1U << batch);
    }
    sim_deliver(node, buffer_slice(&parcel));
    buffer_free(&parcel);
}

/* Destroys the log, so that the nodes can go on to the next tree with nothing else to compare. */
static void tree_fell(struct tree *tree, struct sim *sim)
{
    struct tip tip = forge_root(&tree->forge, 100);
    struct buffer parcel = {0};

    forge_parcel(&tree->forge, &parcel);
    forge_destruction(&tree->forge, &tip, &parcel);
    for (size_t i = 0; i < sim->node_count; i++) {
        if (sim->nodes[i]->node != NULL)
            sim_deliver(sim->nodes[i], buffer_slice(&parcel));
    }
    buffer_free(&parcel);
    for (size_t batch = 0; batch < BATCHES; batch++)
        buffer_free(&tree->batches[batch]);
    forge_close(&tree->forge);
}

/* A node for each state. All are copies of one member of a cluster of two, whose other member is
 * down and stands for the peer. */
struct gallery {
    struct sim *sim;
    struct sim_node *nodes[STATES];
    struct partner *partners[STATES];
    struct topic topics[STATES];
    struct tree tree;
};

static void accept_nothing(void *context UNUSED, struct peer *peer UNUSED, struct slice data UNUSED,
                           struct completion completion)
{
    complete(completion, NULL);
}

static void gallery_open(struct gallery *gallery)
{
    struct sim *sim = gallery->sim = sim_new(1);

    sim->config.heartbeat_ms = HEARTBEAT_NEVER_MS;
    sim->weather = (struct weather){.delay_min_us = 1, .delay_max_us = 1};
    sim_cluster(sim, 2);
    sim_stop(sim->nodes[1]);
    sim_stop(sim->nodes[0]);
    for (size_t state = 0; state < STATES; state++) {
        struct sim_node *node = gallery->nodes[state] = sim_clone(sim->nodes[0]);
        sim_start(node);
        gallery->topics[state] = *node->node->gossip->topics[TOPIC_SPANS];
        gallery->topics[state].accept = accept_nothing;
        gallery->topics[state].agreed = NULL;
        gossip_register(node->node, &gallery->topics[state]);
    }
    sim_run(sim, 10);
    for (size_t state = 0; state < STATES; state++) {
        struct sim_node *node = gallery->nodes[state];
        gallery->partners[state] = partner_of(node->node->gossip, sim_peer(node, sim->nodes[1]));
    }
}

static unsigned batches_in(const struct tree *tree, struct slice message)
{
    struct reader frames = message_frames(message);
    struct frame frame;
    struct parcel parcel;
    unsigned batches = 0;

    while (frame_next(&frames, &frame)) {
        if (frame.type != FRAME_DATA)
            continue;
        assert_true(parcel_parse(&parcel, frame.payload));
        while (reader_more(&parcel.batches)) {
            const struct slice rest = parcel.batches.rest;
            size_t batch = 0;
            while (batch < BATCHES && !slice_starts_with(rest, buffer_slice(&tree->batches[batch])))
                batch++;
            assert_true(batch < BATCHES);
            batches |= 1U << batch;
            read_sized(&parcel.batches, BATCH_SIZE_MAX);
        }
    }
    return batches;
}

static void on_replied(struct exchange *exchange)
{
    assert_int_equal(exchange->failure.code, 0);
    turn_end(&exchange->gossip->turns[TOPIC_SPANS], exchange->peer, exchange->initiator);
}

/* Returns the batches that were sent to a side that had them. */
static unsigned reconcile(struct gallery *gallery, unsigned first, unsigned second)
{
    struct exchange exchange = partner_exchange(gallery->partners[first], true, on_replied);
    unsigned states[2] = {first, second};
    unsigned repeated = 0;

    exchange_begin(&exchange);
    exchange_select(&exchange, &gallery->topics[first]);
    compare_open(&exchange);
    for (size_t sent = 1; sent <= MESSAGES_MAX && exchange.reply.size > 1; sent++) {
        struct buffer message = exchange.reply;
        unsigned *state = &states[sent % 2];
        const unsigned given = batches_in(&gallery->tree, buffer_slice(&message));
        repeated |= *state & given;
        *state |= given;
        exchange = partner_exchange(gallery->partners[*state], sent % 2 == 0, on_replied);
        exchange_run(&exchange, buffer_slice(&message));
        buffer_free(&message);
    }
    if (exchange.reply.size > 1 || states[0] != (first | second) || states[1] != (first | second))
        fail_msg("%s: states %02x and %02x end as %02x and %02x", gallery->tree.name, first, second,
                 states[0], states[1]);
    buffer_free(&exchange.reply);
    return repeated;
}

/* Equal for two cases if one is the other with its branches in another order, or with more batches
 * that neither side has and nothing follows. */
static uint64_t case_digest(const struct shape *shape, bool one_strand, unsigned first,
                            unsigned second)
{
    uint64_t below[BATCHES + 1] = {0}; /* Of the successors of the charter, then of each batch. */

    for (int batch = BATCHES - 1; batch >= 0; batch--) {
        const int parent = parent_of(shape, batch);
        const uint64_t holders = (first >> batch & 1) * 2 + (second >> batch & 1);
        const uint64_t traits[] = {holders, below[batch + 1],
                                   one_strand || (parent >= 0 && parent == batch - 1)};
        if (holders != 0 || below[batch + 1] != 0)
            below[parent + 1] += XXH3_64bits(traits, sizeof traits);
    }
    return below[0];
}

/* Returns how many different cases there are. */
static size_t reconcile_every_pair(bool one_strand)
{
    struct gallery *gallery = allocate(sizeof *gallery);
    struct shape shape = chain;
    struct map cases = {0};
    size_t shapes = 0;

    gallery_open(gallery);
    do {
        tree_seal(&gallery->tree, &shape, one_strand, &gallery->sim->nodes[1]->seed, shapes++);
        for (unsigned state = 0; state < STATES; state++)
            tree_deliver(&gallery->tree, gallery->nodes[state], state);
        for (unsigned pair = 0; pair < STATES * STATES; pair++) {
            const uint64_t digest = case_digest(&shape, one_strand, pair / STATES, pair % STATES);
            if (map_get(&cases, KEY_OF(digest)) != NULL)
                continue;
            map_put(&cases, KEY_OF(digest), gallery);
            if (reconcile(gallery, pair / STATES, pair % STATES) != 0 && !one_strand)
                fail_msg("%s: between states %02x and %02x, a batch goes to a node that has it",
                         gallery->tree.name, pair / STATES, pair % STATES);
        }
        tree_fell(&gallery->tree, gallery->sim);
    } while (next_shape(&shape));
    assert_int_equal(shapes, SHAPES);
    sim_free(gallery->sim);
    free(gallery);

    const size_t count = cases.count;
    map_clear(&cases, NULL);
    return count;
}

static void every_pair_agrees_and_only_what_is_missing_moves(void **state UNUSED)
{
    assert_true(reconcile_every_pair(false) > CASES);
}

static void every_pair_agrees_when_all_batches_claim_one_strand(void **state UNUSED)
{
    assert_int_equal(reconcile_every_pair(true), CASES);
}

static void reconcile_samples(struct sim *sim)
{
    struct tree tree;

    sim->config.heartbeat_ms = HEARTBEAT_NEVER_MS;
    sim_cluster(sim, 2);
    sim_run(sim, 100);
    for (size_t sample = 0; sample < SAMPLES_PER_SEED; sample++) {
        const unsigned first = (unsigned)sim_random(sim, STATES);
        const unsigned second = (unsigned)sim_random(sim, STATES);
        struct shape shape = chain;
        for (uint64_t skip = sim_random(sim, SHAPES); skip > 0; skip--)
            next_shape(&shape);
        tree_seal(&tree, &shape, sample % 2 == 1, &sim->nodes[0]->seed, sample);
        tree_deliver(&tree, sim->nodes[0], first);
        tree_deliver(&tree, sim->nodes[1], second);
        const uint64_t messages = sim_meet(sim->nodes[0], sim->nodes[1]).messages;
        const uint64_t expected = (uint64_t)__builtin_popcount(first | second);
        sim_require(sim,
                    messages <= MESSAGES_MAX &&
                        sim_batches_held(sim->nodes[0], &tree.forge.charter.id) == expected &&
                        sim_batches_held(sim->nodes[1], &tree.forge.charter.id) == expected &&
                        sim_meet(sim->nodes[1], sim->nodes[0]).messages == 2,
                    "%s: states %02x and %02x do not agree", tree.name, first, second);
        tree_fell(&tree, sim);
    }
}

static void sampled_pairs_agree_from_end_to_end(void **state UNUSED)
{
    sim_seeds("trees", 25, reconcile_samples);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_pair_agrees_and_only_what_is_missing_moves),
        cmocka_unit_test(every_pair_agrees_when_all_batches_claim_one_strand),
        cmocka_unit_test(sampled_pairs_agree_from_end_to_end),
    };

    /* A sanitizer finds in the samples what it would in every pair. */
    if (getenv("REPLFS_SEEDS_MAX") != NULL)
        cmocka_set_test_filter("sampled_*");
    return cmocka_run_group_tests(tests, NULL, NULL);
}
