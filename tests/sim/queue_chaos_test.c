/* Producers and consumers on every node, under random faults.
 *
 * Throughout, no node delivers a message again after acknowledging it. After the faults the nodes
 * must agree, one node must show each message that is left, and none that was acknowledged. In the
 * end every accepted message must have arrived. Which duplicates are allowed depends on the faults.
 *
 * A message that was placed again or moved may lie in two lanes whose owners never meet. Then the
 * same holds of each copy.
 */
#include "src/queue/lane.h"
#include "tests/sim/queue_rig.h"

enum {
    NODES_MAX = 6,
    MESSAGES_MAX = 400,
    LEASE_MS = 3600000,
    COPIES_MAX = 16,
};

struct copy {
    struct message_id place;
    unsigned acknowledged_on; /* A bit for each node. */
    unsigned shown;
};

struct tale {
    struct sim_node *origin;
    struct queue_receipt receipt;
    bool accepted;
    bool replaced; /* A chosen peer failed, and may have kept a copy that it takes for the only one.
                    */
    bool interrupted; /* A consumer had it when its node went down. */
    unsigned deliveries;
    struct copy copies[COPIES_MAX];
};

struct delivery_made {
    struct tale *tale;
    struct copy *copy;
    struct sim_node *node;
    struct message_id id;
};

struct world {
    struct sim *sim;
    struct tale tales[MESSAGES_MAX];
    size_t count;
    struct delivery_made in_hand[MESSAGES_MAX * NODES_MAX];
    size_t in_hand_count;
    struct sim_node *current;
    size_t appetite;
    bool moves; /* Two sides of a partition may each move a message, which makes it two. */
};

static struct tale *tale_of(struct world *world, struct slice body)
{
    sim_require(world->sim, body.size == 8 && load_u64(body.data) < world->count,
                "a message was invented");
    return &world->tales[load_u64(body.data)];
}

static void on_put(void *context, const struct error *err)
{
    struct tale *tale = context;

    tale->accepted = err == NULL;
    if (tale->accepted) {
        const struct lane *lane = queue_lane_of(queue_on(tale->origin), tale->receipt.first);
        tale->replaced = lane == NULL || lane->head.id != tale->receipt.first.lane;
    }
}

static void produce(struct world *world, struct sim_node *node)
{
    uint8_t body[8];

    for (size_t n = sim_random(world->sim, 4); n > 0 && world->count < MESSAGES_MAX; n--) {
        struct tale *tale = &world->tales[world->count];
        tale->origin = node;
        store_u64(body, world->count++);
        queue_put(queue_on(node), slice_of(body, sizeof body), PUT_WHOLE, &tale->receipt,
                  (struct completion){on_put, tale});
    }
}

/* Unless a fault may have made it two, a message counts as one copy wherever it lies. */
static struct copy *copy_of(struct world *world, struct tale *tale, const struct queue_item *item)
{
    const struct queues *queues = world->current->node->queues;
    const struct lane *lane = queues->lanes[lane_position(queues, item->position / LANE_END)];
    const struct message_id place =
        tale->accepted && !tale->replaced && !world->moves
            ? item->id
            : (struct message_id){lane->head.id, item->position % LANE_END};
    size_t i = 0;

    while (i < COPIES_MAX - 1 && tale->copies[i].place.number != 0 &&
           !message_id_equal(tale->copies[i].place, place))
        i++;
    sim_require(world->sim, i < COPIES_MAX - 1, "a message keeps multiplying");
    tale->copies[i].place = place;
    return &tale->copies[i];
}

static bool deliver(void *context, const struct queue_item *item)
{
    struct world *world = context;
    struct tale *tale = tale_of(world, item->body);

    if (world->appetite == 0)
        return false;
    world->appetite--;
    struct copy *copy = copy_of(world, tale, item);
    sim_require(world->sim, !tale->accepted || message_id_equal(item->id, tale->receipt.first),
                "a message changed its id");
    sim_require(world->sim,
                !tale->accepted || (copy->acknowledged_on >> world->current->index & 1) == 0,
                "n%zu delivers %s, which it has acknowledged", world->current->index,
                message_id_format(item->id).text);
    sim_trace(world->sim, "n%zu delivers %s", world->current->index,
              message_id_format(item->id).text);
    tale->deliveries++;
    world->in_hand[world->in_hand_count++] =
        (struct delivery_made){tale, copy, world->current, item->id};
    return true;
}

static void on_acknowledged(void *context, const struct error *err)
{
    struct delivery_made *made = context;

    sim_trace(made->node->sim, "n%zu acknowledges %s: %s", made->node->index,
              message_id_format(made->id).text, err != NULL ? err->text : "done");
    if (err == NULL && !made->node->crashing)
        made->copy->acknowledged_on |= 1U << made->node->index;
    else
        made->tale->interrupted = true;
    free(made);
}

static void take(struct world *world, struct sim_node *node, size_t appetite)
{
    struct error err;

    world->current = node;
    world->appetite = appetite;
    if (queue_claim(queue_on(node), LEASE_MS, deliver, world, &err) != 0)
        sim_fail(world->sim, "%s", err.text);
}

static void finish_some(struct world *world, uint32_t per_mille)
{
    for (size_t i = world->in_hand_count; i-- > 0;) {
        if (!sim_chance(world->sim, per_mille))
            continue;
        struct delivery_made *made = duplicate(&world->in_hand[i], sizeof *made);
        world->in_hand[i] = world->in_hand[--world->in_hand_count];
        queue_acknowledge(queue_on(made->node), &made->id, 1,
                          (struct completion){on_acknowledged, made});
    }
}

static void on_closing(void *context, struct sim_node *node)
{
    struct world *world = context;

    for (size_t i = world->in_hand_count; i-- > 0;) {
        if (world->in_hand[i].node == node) {
            world->in_hand[i].tale->interrupted = true;
            world->in_hand[i] = world->in_hand[--world->in_hand_count];
        }
    }
}

static void work(struct world *world)
{
    struct sim *sim = world->sim;

    for (size_t n = 0; n < 3; n++) {
        struct sim_node *producer = sim_any_running(sim);
        struct sim_node *consumer = sim_any_running(sim);
        if (producer != NULL) {
            produce(world, producer);
            take(world, consumer, sim_random(sim, 4));
        }
        finish_some(world, 600);
        sim_run(sim, sim_random(sim, 1U << sim_random(sim, 11)));
    }
}

static struct world *world_open(struct sim *sim, uint64_t dead_after_ms)
{
    struct world *world = allocate(sizeof *world);
    const size_t nodes = 3 + sim_random(sim, NODES_MAX - 2);

    world->sim = sim;
    sim->config.suspect_after_ms = 2000;
    sim->config.dead_after_ms = dead_after_ms;
    rig_open(sim, nodes, sim_chance(sim, 600) ? "failures=1" : "failures=2");
    sim->hooks = (struct sim_hooks){.context = world, .closing = on_closing};
    return world;
}

static void settle(struct world *world)
{
    struct sim *sim = world->sim;

    sim_heal(sim);
    finish_some(world, 1000);
    sim_run(sim, 6000);
    sim_require(sim, all_synced(sim), "the nodes never agreed");
    for (size_t i = 0; i < sim->node_count; i++)
        within(sim, 20000, sim->nodes[i]->node == NULL || status_of(sim->nodes[i], "waiting") == 0);
}

static void take_all(struct world *world)
{
    struct sim *sim = world->sim;

    for (size_t i = 0; i < sim->node_count; i++) {
        if (sim->nodes[i]->node != NULL)
            take(world, sim->nodes[i], SIZE_MAX);
    }
    for (size_t i = 0; i < world->in_hand_count; i++) {
        struct copy *copy = world->in_hand[i].copy;
        if (world->in_hand[i].tale->accepted)
            sim_require(sim, copy->acknowledged_on == 0 && copy->shown++ == 0,
                        "%s came back, or shows twice",
                        message_id_format(world->in_hand[i].id).text);
    }
    settle(world);
}

/* Returns how many messages arrived twice although no consumer was cut short. */
static size_t drain(struct world *world)
{
    struct sim *sim = world->sim;
    size_t accepted = 0;
    size_t duplicates = 0;

    settle(world);
    take_all(world);
    /* What was being moved was hidden. */
    if (world->moves)
        take_all(world);
    for (size_t i = 0; i < sim->node_count; i++)
        sim_require(sim, sim->nodes[i]->node == NULL || held_by(sim->nodes[i]) == 0,
                    "n%zu holds messages that nobody delivers", i);
    for (size_t i = 0; i < world->count; i++) {
        const struct tale *tale = &world->tales[i];
        sim_require(sim, !tale->accepted || tale->deliveries > 0, "%s was lost",
                    message_id_format(tale->receipt.first).text);
        accepted += tale->accepted;
        duplicates += tale->accepted && tale->deliveries > 1 && !tale->interrupted;
    }
    sim_require(sim, accepted > 0, "no message was accepted");
    sim->hooks = (struct sim_hooks){0};
    free(world);
    return duplicates;
}

SCENARIO(lost_late_and_repeated_requests_cause_no_duplicate, 10)
{
    struct world *world = world_open(sim, 600000);

    for (size_t round = 0; round < 40; round++) {
        work(world);
        if (round % 8 == 0)
            sim->weather = weather_random(sim);
    }
    assert_int_equal(drain(world), 0);
}

SCENARIO(crashes_repeat_only_messages_that_were_in_flight, 20)
{
    struct world *world = world_open(sim, 4000);

    for (size_t round = 0; round < 8; round++) {
        struct sim_node *victim = sim_any_running(sim);
        work(world);
        sim_crash(victim);
        for (size_t n = sim_random(sim, 4); n > 0; n--) {
            work(world);
            sim_run(sim, sim_random(sim, 3000));
        }
        if (sim_chance(sim, 300))
            sim_wipe(victim);
        sim_start(victim);
        work(world);
        sim_run(sim, 1000);
    }
    assert_int_equal(drain(world), 0);
}

SCENARIO(under_every_fault_nothing_is_lost_and_nothing_acknowledged_stays, 40)
{
    struct world *world = world_open(sim, 4000);

    for (size_t round = 0; round < 40; round++) {
        work(world);
        if (round > 0 && sim_chance(sim, 500))
            sim_disturb(sim);
        if (sim_chance(sim, 200))
            sim_run(sim, sim_random(sim, 6000));
    }
    drain(world);
}

SCENARIO(nothing_is_lost_while_a_node_leaves_and_others_are_replaced, 20)
{
    sim->config.replace_after_ms = 1000;
    struct world *world = world_open(sim, 4000);
    struct sim_node *leaver = sim->nodes[0];
    struct sim_wait wait;

    world->moves = true;
    for (size_t round = 0; round < 30; round++) {
        work(world);
        if (round == 10) {
            membership_leave(leaver->node, sim_completion(&wait));
            sim_succeed(sim, &wait);
        }
        if (round > 10 && sim_chance(sim, 500))
            sim_disturb(sim);
        if (sim_chance(sim, 200))
            sim_run(sim, sim_random(sim, 6000));
    }
    sim_heal(sim);
    finish_some(world, 1000);
    within(sim, 120000, cluster_self(leaver->node)->standing == STANDING_GONE);
    sim_stop(leaver);
    leaver->retired = true;
    /* If it was cut off just as it finished, the others wait for it until it is removed. */
    if (sim_peer(sim->nodes[1], leaver)->standing != STANDING_GONE) {
        membership_remove(sim->nodes[1]->node, "n0", sim_completion(&wait));
        sim_succeed(sim, &wait);
    }
    drain(world);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(lost_late_and_repeated_requests_cause_no_duplicate),
        cmocka_unit_test(crashes_repeat_only_messages_that_were_in_flight),
        cmocka_unit_test(under_every_fault_nothing_is_lost_and_nothing_acknowledged_stays),
        cmocka_unit_test(nothing_is_lost_while_a_node_leaves_and_others_are_replaced),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
