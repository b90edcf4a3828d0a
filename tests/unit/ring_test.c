#include "src/cluster/policy.h"
#include "src/cluster/private.h"

#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

enum {
    LOGS = 10000,
    REPLICAS = 3,
    NODES_MAX = 101,
    SEEDS = 5,
};

/* As much of a node as placement looks at. */
struct ring {
    struct node node;
    struct cluster cluster;
    struct peer_watch watches[NODES_MAX];
    char address[8];
};

static struct hash random_of(const char *purpose, uint64_t seed, uint64_t index)
{
    return hash_parts(purpose, (struct slice[]){KEY_OF(seed), KEY_OF(index)}, 2);
}

static struct peer *add_member(struct ring *ring, uint64_t seed)
{
    const uint32_t index = (uint32_t)ring->cluster.members.count;
    struct peer_watch *watch = &ring->watches[index];

    watch->peer = (struct peer){
        .index = index, .address = ring->address, .state = PEER_ACTIVE, .watch = watch};
    memcpy(watch->peer.id.bytes, random_of("node", seed, index).bytes, KEY_SIZE);
    peer_set_add(&ring->cluster.members, &watch->peer);
    return &watch->peer;
}

static struct ring *ring_new(size_t nodes, uint64_t seed)
{
    struct ring *ring = duplicate(&(struct ring){.address = "n:1"}, sizeof *ring);

    ring->node.cluster = &ring->cluster;
    while (nodes-- > 0)
        add_member(ring, seed);
    return ring;
}

static void ring_free(struct ring *ring)
{
    peer_set_free(&ring->cluster.members);
    free(ring);
}

/* The writer is one of the first `writers` nodes, at random. */
static struct peer_set holders_of_log(struct ring *ring, size_t writers, uint64_t seed, size_t log)
{
    const struct hash id = random_of("log", seed, log);
    struct peer_set holders = {0};

    peer_set_add(&holders, &ring->watches[load_u64(id.bytes + 8) % writers].peer);
    assert_int_equal(ring_holders(&ring->node, hash_tag(&id), REPLICAS, &holders), REPLICAS);
    assert_int_equal(holders.count, REPLICAS);
    return holders;
}

static void check_bounds(size_t nodes, uint64_t seed)
{
    struct ring *before = ring_new(nodes, seed);
    struct ring *after = ring_new(nodes + 1, seed);
    size_t held[NODES_MAX] = {0};
    size_t fullest = 0;
    size_t moved = 0;

    for (size_t log = 0; log < LOGS; log++) {
        struct peer_set old = holders_of_log(before, nodes, seed, log);
        struct peer_set new = holders_of_log(after, nodes, seed, log);
        for (size_t i = 0; i < REPLICAS; i++) {
            const size_t count = ++held[old.peers[i]->index];
            fullest = MAX(fullest, count);
            if (!peer_set_has(&old, &before->watches[new.peers[i]->index].peer)) {
                assert_int_equal(new.peers[i]->index, nodes);
                moved++;
            }
        }
        peer_set_free(&old);
        peer_set_free(&new);
    }
    const double fullness = (double)(fullest * nodes) / (LOGS * REPLICAS);
    const double movement = (double)(moved * (nodes + 1)) / (LOGS * REPLICAS);
    print_message("%zu nodes: the fullest holds %.3f of the mean; a join moves %.3f of a share\n",
                  nodes, fullness, movement);
    assert_true(fullness <= 1.25);
    assert_true(movement <= 1.25 && movement > 0.25);
    ring_free(before);
    ring_free(after);
}

static void load_and_movement_stay_within_a_quarter_of_fair(void **state UNUSED)
{
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        check_bounds(10, seed);
        check_bounds(100, seed);
    }
}

/* Five members whose ids are all 1s, all 2s and so on. From 0x0123456789abcdef they follow in the
 * order 25341. */
static struct ring *specified_ring(void)
{
    struct ring *ring = ring_new(5, 0);

    for (int i = 0; i < 5; i++)
        memset(ring->watches[i].peer.id.bytes, i + 1, KEY_SIZE);
    return ring;
}

#define POSITION UINT64_C(0x0123456789abcdef)

static struct peer *member(struct ring *ring, char digit)
{
    return &ring->watches[digit - '1'].peer;
}

static void expect_set(struct peer_set *set, const char *digits)
{
    char found[8] = "";

    for (size_t i = 0; i < set->count; i++)
        found[i] = (char)('1' + set->peers[i]->index);
    assert_string_equal(found, digits);
    peer_set_free(set);
}

static void expect_holders(struct ring *ring, uint64_t position, uint64_t replicas,
                           const char *digits, size_t quorum_base)
{
    struct peer_set holders = {0};

    assert_int_equal(ring_holders(&ring->node, position, replicas, &holders), quorum_base);
    expect_set(&holders, digits);
}

static void the_order_is_as_specified(void **state UNUSED)
{
    struct ring *ring = specified_ring();

    expect_holders(ring, 0, 9, "24153", 5);
    expect_holders(ring, POSITION, 5, "25341", 5);
    expect_holders(ring, UINT64_MAX, 5, "24153", 5);
    ring_free(ring);
}

static void a_replaced_node_loses_its_share_but_still_counts_in_quorums(void **state UNUSED)
{
    struct ring *ring = specified_ring();

    member(ring, '2')->watch->replaced = true;
    expect_holders(ring, POSITION, 3, "534", 3);
    member(ring, '5')->watch->replaced = member(ring, '3')->watch->replaced = true;
    expect_holders(ring, POSITION, 3, "41", 3);
    member(ring, '4')->standing = STANDING_LEAVING;
    expect_holders(ring, POSITION, QUORUM_ALL, "1", 4);
    ring_free(ring);
}

static void a_node_that_only_dials_out_holds_only_what_all_hold(void **state UNUSED)
{
    struct ring *ring = specified_ring();
    char none[] = "";

    member(ring, '2')->address = none;
    expect_holders(ring, POSITION, 5, "5341", 4);
    expect_holders(ring, POSITION, QUORUM_ALL, "12345", 5);
    ring->address[0] = '\0';
    expect_holders(ring, POSITION, 2, "25", 2);
    ring_free(ring);
}

static void the_next_usable_node_stands_in_for_a_holder(void **state UNUSED)
{
    struct ring *ring = specified_ring();
    struct peer_set holders = {0};
    struct peer_set targets = {0};

    ring_holders(&ring->node, POSITION, 3, &holders);
    member(ring, '5')->state = PEER_SUSPECT;
    member(ring, '4')->watch->failed = true;
    ring_targets(&ring->node, POSITION, &holders, &targets);
    expect_set(&targets, "231");
    member(ring, '2')->state = PEER_AWAY;
    ring_targets(&ring->node, POSITION, &holders, &targets);
    expect_set(&targets, "31");
    peer_set_free(&holders);
    ring_free(ring);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(load_and_movement_stay_within_a_quarter_of_fair),
        cmocka_unit_test(the_order_is_as_specified),
        cmocka_unit_test(a_replaced_node_loses_its_share_but_still_counts_in_quorums),
        cmocka_unit_test(a_node_that_only_dials_out_holds_only_what_all_hold),
        cmocka_unit_test(the_next_usable_node_stands_in_for_a_holder),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
