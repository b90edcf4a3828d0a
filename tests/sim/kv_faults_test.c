/* Clients read, put and delete a few keys under every fault. Once all is healed, an acknowledged
 * put must be there unless a later write saw it, and must be gone if an acknowledged one did. */
#include "tests/sim/cluster_checks.h"
#include "tests/sim/kv_rig.h"

enum {
    KEYS = 5,
    WRITES_MAX = 256,
    EPOCHS = 3,
    STEPS_PER_EPOCH = 70,
    LARGE_VALUE_BYTES = 700,
};

/* A fault planted in every write, to show that the checks can fail. */
static enum fault {
    FAULT_NONE,
    FAULT_REPLACES_UNSEEN,
    FAULT_KEEPS_SEEN,
} planted;

// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names
__typeof__(kv_record_write) __real_kv_record_write, __wrap_kv_record_write;

struct kv_mark __wrap_kv_record_write(struct kv_record *record, const struct kv_context *seen,
                                      struct dot dot, int64_t now_ns, const struct slice *value)
{
    static const struct kv_context nothing;

    if (planted != FAULT_NONE)
        seen = planted == FAULT_KEEPS_SEEN ? &nothing : NULL;
    return __real_kv_record_write(record, seen, dot, now_ns, value);
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)

/* A put's value starts with its number. */
struct write {
    struct model *model;
    size_t key;
    bool deletes;
    bool started;
    bool acknowledged;
    bool saw[WRITES_MAX];
    struct outcome outcome;
    struct kv_context seen;
    bool seen_ready;
};

struct model {
    struct sim *sim;
    struct write writes[WRITES_MAX];
    size_t count;
    size_t under_way;
    size_t vanished;
    size_t came_back;
};

static void on_stored(void *context, const struct error *err, const struct kv_receipt *receipt)
{
    struct write *write = context;

    write->acknowledged = err == NULL;
    write->model->under_way--;
    outcome_stored(&write->outcome, err, receipt);
}

static void on_got(void *context, const struct error *err, struct kv_record *record)
{
    struct write *write = context;

    write->model->under_way--;
    if (err != NULL)
        return;
    for (size_t i = 0; i < record->count; i++)
        write->saw[record->versions[i].value[0]] = true;
    clock_merge(&write->seen.clock, &record->clock);
    write->seen_ready = true;
}

/* Begins a write: with a get, with the receipt of an earlier put, or having seen nothing. */
static void plan_write(struct model *model, struct sim_node *node)
{
    struct sim *sim = model->sim;
    const size_t earlier = sim_random(sim, model->count + 1);
    struct write *write = &model->writes[model->count++];

    *write = (struct write){.model = model, .key = sim_random(sim, KEYS)};
    write->deletes = sim_chance(sim, 250);
    if (sim_chance(sim, 700)) {
        const struct kv_key key = rig_key(node, rig_name(write->key).text);
        model->under_way++;
        kv_get(&key, &(struct kv_get_options){.values.budget = SIZE_MAX}, on_got, write);
        return;
    }
    write->seen_ready = true;
    if (model->writes[earlier].acknowledged) {
        const struct kv_context *receipt = &model->writes[earlier].outcome.seen;
        write->key = model->writes[earlier].key;
        write->saw[earlier] = true;
        clock_merge(&write->seen.clock, &receipt->clock);
        write->seen.extra = receipt->extra;
    }
}

static void start_write(struct write *write, struct sim_node *node)
{
    const uint8_t bytes[LARGE_VALUE_BYTES] = {(uint8_t)(write - write->model->writes)};
    const struct slice value = slice_of(bytes, sim_chance(node->sim, 300) ? sizeof bytes : 1);
    const struct kv_key key = rig_key(node, rig_name(write->key).text);

    sim_trace(node->sim, "write %d of key %zu through n%zu%s", bytes[0], write->key, node->index,
              write->deletes ? " deletes" : "");
    write->started = true;
    write->model->under_way++;
    kv_put(&key,
           &(struct kv_put_options){.value = write->deletes ? NULL : &value, .seen = &write->seen},
           on_stored, write);
}

static void act(struct model *model)
{
    for (size_t i = 0; i <= model->count && i < WRITES_MAX; i++) {
        struct sim_node *node = sim_any_running(model->sim);
        struct write *write = &model->writes[i];
        if (node == NULL || rig_store(node) == NULL)
            continue;
        if (i == model->count) {
            plan_write(model, node);
            return;
        }
        if (write->seen_ready && !write->started && sim_chance(model->sim, 600))
            start_write(write, node);
    }
}

static void check_write(struct model *model, size_t number, const struct kv_record *record)
{
    const struct write *write = &model->writes[number];
    bool present = false;
    bool seen = false;
    bool replaced = false;

    for (size_t i = 0; i < record->count; i++)
        present |= record->versions[i].value[0] == number;
    for (size_t i = 0; i < model->count; i++) {
        const struct write *later = &model->writes[i];
        seen |= later->started && later->saw[number];
        /* One dot alone is replaced only if the put's node finds it. */
        replaced |= later->acknowledged && later->saw[number] && later->seen.extra.counter == 0;
    }
    model->vanished += !present && !seen && write->acknowledged && !write->deletes;
    model->came_back += present && replaced;
    sim_require(model->sim, model->vanished == 0 || planted != FAULT_NONE,
                "put %zu was acknowledged and vanished unseen", number);
    sim_require(model->sim, model->came_back == 0 || planted != FAULT_NONE,
                "put %zu was replaced and came back", number);
}

static bool quiet(void *context)
{
    const struct model *model = context;

    return model->under_way == 0 && rig_converged(model->sim);
}

static void heal_and_check(struct model *model)
{
    struct sim *sim = model->sim;

    sim_heal(sim);
    sim_run(sim, 3000);
    sim_require(sim, sim_poll(sim, quiet, model, 250, 180000), "the holders never agreed");
    for (size_t key = 0; key < KEYS; key++) {
        struct outcome read;
        sim_require(sim, rig_get(sim_any_running(sim), rig_name(key).text, &read) == 0, "%s",
                    read.wait.err.text);
        for (size_t i = 0; i < model->count; i++) {
            if (model->writes[i].key == key)
                check_write(model, i, &read.record);
        }
        outcome_free(&read);
    }
}

/* One loss of data between two healings is what acks=2 promises to survive. */
static void change_cluster(struct sim *sim, struct sim_node *victim, struct sim_node *backup)
{
    const uint64_t choice = sim_random(sim, 4);
    struct sim_node *member = sim_any_running(sim);

    if (choice == 3 && member != NULL) {
        struct sim_node *newcomer = sim_add(sim);
        sim_start(newcomer);
        if (sim_join(newcomer, member) == 0)
            return;
        sim_heal(sim);
        within(sim, 60000,
               sim_join(newcomer, member) == 0 || cluster_members(newcomer->node)->count > 1);
    } else if (choice == 2 && member != NULL && rig_store(member) != NULL) {
        struct policy policy = rig_store(member)->collection->policy;
        policy.replicas = 2 + sim_random(sim, 3);
        kv_directory.set_policy(member->node, STORE_NAME, &policy, (struct completion){0});
    } else {
        if (victim->node != NULL)
            sim_crash(victim);
        if (choice == 0)
            sim_wipe(victim);
        else
            sim_copy_store(victim, &victim->data, backup->data);
        sim_start(victim);
    }
}

/* The caller frees the model. */
static struct model *run_model(struct sim *sim, enum fault fault)
{
    struct model *model = allocate(sizeof *model);

    planted = fault;
    model->sim = sim;
    sim->config.dead_after_ms = 6000;
    sim->config.replace_after_ms = sim_chance(sim, 500) ? 2000 : 600000;
    rig_open(sim, 3 + sim_random(sim, 4), sim_chance(sim, 500) ? "reads=1" : "");
    for (size_t epoch = 0; epoch < EPOCHS; epoch++) {
        struct sim_node *victim = sim_any_running(sim);
        struct sim_node *backup = sim_clone(victim);
        const size_t upheaval = sim_random(sim, STEPS_PER_EPOCH);
        for (size_t step = 0; step < STEPS_PER_EPOCH; step++) {
            if (step == upheaval)
                change_cluster(sim, victim, backup);
            if (sim_chance(sim, 150))
                sim_disturb(sim);
            act(model);
            sim_run(sim, sim_chance(sim, 100) ? sim_random(sim, 2000) : sim_random(sim, 10));
        }
        heal_and_check(model);
    }
    size_t acknowledged = 0;
    for (size_t i = 0; i < model->count; i++) {
        acknowledged += model->writes[i].acknowledged;
        outcome_free(&model->writes[i].outcome);
        dots_free(&model->writes[i].seen.clock);
    }
    sim_require(sim, acknowledged > 0, "no write was acknowledged, so nothing was checked");
    within(sim, 240000, rig_rows(sim, KV_TOMBSTONE) + rig_rows(sim, KV_UNTIDY) == 0);
    heal_and_check(model);
    return model;
}

SCENARIO(no_acknowledged_put_vanishes_unseen_and_none_comes_back, 40)
{
    free(run_model(sim, FAULT_NONE));
}

SCENARIO(a_write_that_replaces_what_it_never_saw_is_caught, 1)
{
    struct model *model = run_model(sim, FAULT_REPLACES_UNSEEN);

    assert_true(model->vanished > 0);
    free(model);
}

SCENARIO(a_write_that_keeps_what_it_saw_is_caught, 1)
{
    struct model *model = run_model(sim, FAULT_KEEPS_SEEN);

    assert_true(model->came_back > 0);
    free(model);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_write_that_replaces_what_it_never_saw_is_caught),
        cmocka_unit_test(a_write_that_keeps_what_it_saw_is_caught),
        cmocka_unit_test(no_acknowledged_put_vanishes_unseen_and_none_comes_back),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
