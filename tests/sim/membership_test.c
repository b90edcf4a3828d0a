/* Joining, leaving, moving and cloning, and the collections that members share. */
#include "src/cluster/collection.h"
#include "src/cluster/private.h"
#include "src/cluster/token.h"
#include "tests/sim/cluster_checks.h"

#include <stdio.h>

#define YEAR_NS (INT64_C(365) * 24 * 3600 * NS_PER_SECOND)

static struct sim_node *start_node(struct sim *sim)
{
    struct sim_node *node = sim_add(sim);

    sim_start(node);
    return node;
}

static void restart(struct sim_node *node)
{
    sim_crash(node);
    sim_start(node);
}

static size_t member_count(const struct sim_node *node)
{
    return cluster_members(node->node)->count;
}

static enum standing standing_at(const struct sim_node *node, const struct sim_node *other)
{
    return sim_peer(node, other)->standing;
}

struct ticket {
    char text[600];
};

static struct ticket invite(struct sim_node *node, uint64_t valid_ms)
{
    struct buffer token = {0};
    struct ticket ticket;
    struct sim_wait wait;

    membership_invite(node->node, valid_ms, &token, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
    snprintf(ticket.text, sizeof ticket.text, "%s", buffer_text(&token));
    buffer_free(&token);
    return ticket;
}

/* For the many operations that take a node, a text and a completion. */
static int run(void (*operation)(struct node *, const char *, struct completion),
               struct sim_node *node, const char *text)
{
    struct sim_wait wait;

    operation(node->node, text, sim_completion(&wait));
    return sim_await(node->sim, &wait);
}

static int leave(struct sim_node *node)
{
    struct sim_wait wait;

    membership_leave(node->node, sim_completion(&wait));
    return sim_await(node->sim, &wait);
}

SCENARIO(a_newcomer_can_be_used_by_all_once_it_has_joined, 10)
{
    sim_cluster(sim, 3);
    struct sim_node *newcomer = start_node(sim);

    assert_int_equal(sim_join(newcomer, sim->nodes[2]), 0);
    sim_run(sim, 5);
    for (size_t i = 0; i < 3; i++)
        assert_true(can_use(sim->nodes[i], newcomer) && can_use(newcomer, sim->nodes[i]));
    restart(newcomer);
    assert_int_equal(member_count(newcomer), 4);
}

SCENARIO(an_invitation_admits_one_node_even_over_a_restart, 3)
{
    struct sim_node *a = start_node(sim), *b = start_node(sim), *c = start_node(sim);
    const struct ticket ticket = invite(a, 60000);
    struct sim_wait waits[2];

    restart(a);
    assert_int_equal(run(membership_join, a, ticket.text), EINVAL);
    membership_join(b->node, ticket.text, sim_completion(&waits[0]));
    membership_join(c->node, ticket.text, sim_completion(&waits[1]));
    assert_int_equal(sim_await(sim, &waits[0]) + sim_await(sim, &waits[1]), EACCES);
    restart(a);
    assert_int_equal(run(membership_join, b, ticket.text), waits[0].err.code);
    assert_int_equal(run(membership_join, c, ticket.text), waits[1].err.code);
    assert_int_equal(member_count(a), 2);
}

SCENARIO(a_wrong_secret_admits_nobody, 1)
{
    struct sim_node *a = start_node(sim), *b = start_node(sim);
    struct invitation_token token;
    struct buffer text = {0};

    assert_int_equal(invitation_token_parse(&token, invite(a, 60000).text, NULL), 0);
    token.secret[15] ^= 1;
    invitation_token_format(&token, &text);
    assert_int_equal(run(membership_join, b, buffer_text(&text)), EACCES);
    assert_int_equal(member_count(a) + member_count(b), 2);
    buffer_free(&text);
}

SCENARIO(invitations_expire_on_time_whatever_the_clocks_say, 2)
{
    struct sim_node *a = start_node(sim), *b = start_node(sim), *c = start_node(sim);
    const struct ticket first = invite(a, 60000);
    const struct ticket second = invite(a, 60000);

    a->clock_offset_ns = sim->seed % 2 == 0 ? YEAR_NS : -YEAR_NS;
    sim_run(sim, 59000);
    assert_int_equal(run(membership_join, b, first.text), 0);
    sim_run(sim, 1000);
    assert_int_equal(run(membership_join, c, second.text), EKEYEXPIRED);
    restart(a);
    assert_int_equal(run(membership_join, c, second.text), EKEYEXPIRED);
    assert_int_equal(sim_join(c, a), 0);
}

SCENARIO(a_member_of_another_cluster_cannot_join, 1)
{
    sim_cluster(sim, 2);
    assert_int_equal(sim_join(sim->nodes[0], start_node(sim)), EISCONN);
}

SCENARIO(a_third_node_admits_a_newcomer_once_gossip_tells_it, 5)
{
    sim_cluster(sim, 2);
    struct sim_node *a = sim->nodes[0], *third = sim->nodes[1], *newcomer = start_node(sim);

    sim_block(a, third, true);
    assert_int_equal(sim_join(newcomer, a), 0);
    sim_run(sim, 10000);
    assert_null(sim_peer(third, newcomer));
    assert_false(can_use(newcomer, third));
    assert_true(warns_of(newcomer, "n1 does not know this node"));
    sim_block(a, third, false);
    within(sim, 10000, sim_peer(third, newcomer) != NULL);
    within(sim, 20, can_use(newcomer, third) && can_use(third, newcomer));
}

SCENARIO(a_removed_node_learns_of_it_and_no_old_entry_revives_it, 5)
{
    sim_cluster(sim, 4);
    struct sim_node *a = sim->nodes[0], *removed = sim->nodes[1], *absent = sim->nodes[2];
    struct sim_node *backup = sim_clone(removed);

    sim_crash(absent);
    sim_isolate(removed, true);
    assert_int_equal(run(membership_remove, a, "n1"), 0);
    assert_int_equal(standing_at(sim->nodes[3], removed), STANDING_GONE);
    for (int i = 0; i < 3; i++) {
        restart(removed); /* Each start writes a later version of its entry. */
        sim_run(sim, 100);
    }
    sim_start(absent);
    sim_isolate(removed, false);
    within(sim, 5000, warns_of(removed, "was removed"));
    within(sim, 5000, standing_at(absent, removed) == STANDING_GONE);
    assert_int_equal(call(removed, a, "ping", slice_text("12345678")), EKEYREVOKED);

    sim_crash(removed);
    sim_restore(removed, backup);
    sim_start(removed);
    assert_int_equal(sim_join(removed, a), EKEYREVOKED);
    sim_run(sim, 5000);
    assert_true(warns_of(removed, "was removed"));
    assert_int_equal(member_count(a) + member_count(absent), 6);
    const uint64_t requests = requests_by(removed, NULL);
    sim_run(sim, 10000);
    assert_int_equal(requests_by(removed, NULL), requests);
}

SCENARIO(members_with_one_name_are_told_apart, 1)
{
    sim_cluster(sim, 3);
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1], *c = sim->nodes[2];

    snprintf(c->config.name, sizeof c->config.name, "n1");
    restart(c);
    within(sim, 100, strncmp(sim_peer(a, c)->name, "n1@", 3) == 0);
    assert_string_not_equal(sim_peer(a, b)->name, sim_peer(a, c)->name);
    assert_int_equal(run(membership_remove, a, "n1"), ENOTUNIQ);
    assert_int_equal(run(membership_remove, a, "n9"), ENOENT);
    assert_int_equal(run(membership_remove, a, "n0"), EINVAL);
    assert_int_equal(run(membership_remove, a, hex_of(slice_of(c->id.bytes, 3)).text), 0);
    assert_int_equal(standing_at(a, c), STANDING_GONE);
    assert_string_equal(sim_peer(a, b)->name, "n1");
}

SCENARIO(leaving_goes_on_after_a_restart_and_waits_for_a_peer, 5)
{
    struct sim_node *a = start_node(sim);

    assert_int_equal(leave(a), ENOTCONN);
    sim_cluster(sim, 2);
    assert_int_equal(leave(a), 0);
    assert_int_equal(standing_at(sim->nodes[1], a), STANDING_LEAVING);
    sim_isolate(a, true);
    restart(a);
    sim_run(sim, 20000);
    assert_int_equal(standing_at(a, a), STANDING_LEAVING);
    sim_isolate(a, false);
    within(sim, 8000, standing_at(a, a) == STANDING_GONE);
    within(sim, 100, member_count(sim->nodes[1]) == 2 && member_count(sim->nodes[2]) == 2);
}

static void move_to(struct sim_node *node, const char *address)
{
    snprintf(node->config.address, sizeof node->config.address, "%s", address);
}

SCENARIO(a_node_that_moves_or_is_restored_corrects_its_own_entry, 10)
{
    sim_cluster(sim, 3);
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    struct sim_node *backup = sim_clone(b);
    static const char *const addresses[] = {"first:1", "", "[::1]:3", "n1:7400"};

    for (size_t i = 0; i < COUNT_OF(addresses); i++) {
        sim_crash(b);
        if (i == 3)
            sim_restore(b, backup);
        move_to(b, addresses[i]);
        sim_start(b);
        within(sim, 2000, strcmp(sim_peer(a, b)->address, addresses[i]) == 0 && can_use(a, b));
        assert_int_equal(call(a, b, "ping", slice_text("12345678")), 0);
    }
    sim_run(sim, 5000);
    assert_false(warns_of(a, "") || warns_of(b, ""));
}

static uint64_t entry_version(const struct sim_node *node, const struct sim_node *of)
{
    const struct member_key key = member_key(&of->id, STANDING_MEMBER);

    return registry_get(node->node, BYTES_OF(key))->version;
}

SCENARIO(a_clone_is_warned_of_everywhere_without_a_war_of_versions, 12)
{
    sim_cluster(sim, 3);
    struct sim_node *a = sim->nodes[0], *original = sim->nodes[1];
    struct sim_node *clone = sim_clone(original);

    for (uint64_t i = sim_random(sim, 3); i > 0; i--) {
        restart(original);
        sim_run(sim, 100);
    }
    if (sim->seed % 2 == 0)
        move_to(clone, "elsewhere:7400");
    sim_start(clone);
    within(sim, 8000,
           warns_of(a, "n1 is cloned") && warns_of(original, "this node is cloned") &&
               warns_of(clone, "this node is cloned"));
    sim_run(sim, 2000);
    const uint64_t version = entry_version(a, original);
    sim_run(sim, 30000);
    assert_int_equal(entry_version(a, original), version);
    assert_true(warns_of(a, "cloned"));

    sim_crash(original);
    restart(clone);
    within(sim, 2000, !warns_of(a, "cloned") && can_use(a, clone));
    assert_false(warns_of(clone, "cloned"));
}

static int configure(struct sim_node *node, const char *name, uint64_t replicas)
{
    struct policy policy = policy_default(DIRECTORY_KV);
    struct sim_wait wait;

    policy.replicas = replicas;
    (collection_exists(node->node, name) ? collection_set_policy : collection_create)(
        node->node, name, &policy, sim_completion(&wait));
    return sim_await(node->sim, &wait);
}

SCENARIO(no_late_setting_revives_a_destroyed_collection, 3)
{
    sim_cluster(sim, 2);
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];

    assert_int_equal(configure(a, "carts.kv", 5), 0);
    const struct collection *first = collection_find(b->node, "carts.kv");
    const uint64_t first_id = first->id;
    assert_int_equal(first->policy.replicas, 5);
    sim_isolate(b, true);
    assert_int_equal(run(collection_destroy, a, "carts.kv"), 0);
    assert_int_equal(run(collection_destroy, a, "carts.kv"), ENOENT);
    for (uint64_t replicas = 6; replicas < 9; replicas++)
        assert_int_equal(configure(b, "carts.kv", replicas), 0);
    sim_isolate(b, false);
    within(sim, 10000, first->destroyed && can_use(b, a));
    assert_false(collection_exists(a->node, "carts.kv"));

    assert_int_equal(configure(b, "carts.kv", 4), 0);
    restart(a);
    assert_true(collection_by_id(a->node, first_id)->destroyed);
    assert_int_equal(collection_find(a->node, "carts.kv")->generation, 2);
    assert_int_equal(collection_find(a->node, "carts.kv")->policy.replicas, 4);
}

SCENARIO(joining_never_destroys_a_collection_on_either_side, 1)
{
    struct sim_node *user = start_node(sim), *destroyer = start_node(sim);

    assert_int_equal(configure(user, "carts.kv", 3), 0);
    assert_int_equal(configure(destroyer, "carts.kv", 3), 0);
    assert_int_equal(run(collection_destroy, destroyer, "carts.kv"), 0);
    assert_int_equal(sim_join(user, destroyer), EEXIST);
    assert_int_equal(sim_join(destroyer, user), EEXIST);
    assert_int_equal(configure(destroyer, "carts.kv", 3), 0);
    assert_int_equal(sim_join(destroyer, user), EEXIST);
    assert_true(collection_exists(user->node, "carts.kv"));

    assert_int_equal(run(collection_destroy, user, "carts.kv"), 0);
    assert_int_equal(configure(user, "own.kv", 3), 0);
    assert_int_equal(sim_join(user, destroyer), 0);
    assert_true(collection_exists(user->node, "carts.kv"));
    assert_true(collection_exists(destroyer->node, "own.kv"));
}

static bool registries_equal(const struct sim *sim)
{
    struct buffer all = {0};
    bool equal = true;

    for (size_t i = 0; i < sim->node_count; i++) {
        registry_encode_all(sim->nodes[i]->node, "", &all);
    }
    for (struct reader reader = reader_of(buffer_slice(&all)); reader_more(&reader);) {
        const struct registry_entry entry = registry_decode(&reader);
        const struct registry_entry *held = registry_get(sim->nodes[0]->node, entry.key);
        equal &=
            held != NULL && held->version == entry.version && slice_equal(held->value, entry.value);
        for (size_t i = 1; i < sim->node_count; i++)
            equal &= registry_get(sim->nodes[i]->node, entry.key) != NULL;
    }
    buffer_free(&all);
    return equal;
}

SCENARIO(after_any_faults_all_agree_and_nobody_is_taken_for_a_clone, 30)
{
    sim_cluster(sim, 4);
    for (int step = 0; step < 30; step++) {
        char name[] = "?.kv";
        sim_disturb(sim);
        struct sim_node *node = sim_any_running(sim);
        name[0] = (char)('a' + sim_random(sim, 3));
        if (node != NULL && sim_chance(sim, 200))
            run(collection_destroy, node, name);
        else if (node != NULL)
            assert_int_equal(configure(node, name, 2 + sim_random(sim, 5)), 0);
    }
    sim_heal(sim);
    sim_run(sim, 15000);
    assert_true(registries_equal(sim));
    for (size_t i = 0; i < sim->node_count; i++) {
        assert_false(warns_of(sim->nodes[i], ""));
        for (size_t j = 0; j < sim->node_count; j++)
            assert_true(can_use(sim->nodes[i], sim->nodes[j]));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_newcomer_can_be_used_by_all_once_it_has_joined),
        cmocka_unit_test(an_invitation_admits_one_node_even_over_a_restart),
        cmocka_unit_test(a_wrong_secret_admits_nobody),
        cmocka_unit_test(invitations_expire_on_time_whatever_the_clocks_say),
        cmocka_unit_test(a_member_of_another_cluster_cannot_join),
        cmocka_unit_test(a_third_node_admits_a_newcomer_once_gossip_tells_it),
        cmocka_unit_test(a_removed_node_learns_of_it_and_no_old_entry_revives_it),
        cmocka_unit_test(members_with_one_name_are_told_apart),
        cmocka_unit_test(leaving_goes_on_after_a_restart_and_waits_for_a_peer),
        cmocka_unit_test(a_node_that_moves_or_is_restored_corrects_its_own_entry),
        cmocka_unit_test(a_clone_is_warned_of_everywhere_without_a_war_of_versions),
        cmocka_unit_test(no_late_setting_revives_a_destroyed_collection),
        cmocka_unit_test(joining_never_destroys_a_collection_on_either_side),
        cmocka_unit_test(after_any_faults_all_agree_and_nobody_is_taken_for_a_clone),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
