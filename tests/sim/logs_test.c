/* Logs under every kind of fault, and faults planted to show that the simulator would notice. */
#include "tests/sim/voyage.h"

#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

enum {
    SEEDS = 200,
    STEPS = 60,
};

static struct voyage_totals totals;
static uint64_t voyages;

/* The linker sends the core's calls of batch_verify here. */
static bool verification_broken;

// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names
__typeof__(batch_verify) __real_batch_verify, __wrap_batch_verify;

int __wrap_batch_verify(const struct batch *batch, const struct charter *charter,
                        const struct batch *successor, struct error *err)
{
    return verification_broken ? 0 : __real_batch_verify(batch, charter, successor, err);
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)

static void full_voyage(struct sim *sim)
{
    struct voyage voyage;

    voyage_begin(&voyage, sim);
    voyage_travel(&voyage, STEPS);
    voyage_arrive(&voyage);
    voyage_end(&voyage);
    voyages++;
    totals.acknowledged += voyage.totals.acknowledged;
    totals.wipes += voyage.totals.wipes;
    totals.forks += voyage.totals.forks;
    totals.joins += voyage.totals.joins;
    totals.departures += voyage.totals.departures;
    totals.drops += voyage.totals.drops;
    totals.trims += voyage.totals.trims;
    totals.forgeries += voyage.totals.forgeries;
}

static void logs_keep_their_promises_through_any_faults_and_converge(void **state UNUSED)
{
    sim_seeds("logs", SEEDS, full_voyage);
    print_message("%zu seeds: %zu records acknowledged, %zu wipes, %zu forks, %zu joins, "
                  "%zu departures, %zu copies handed over, %zu trimmed, %zu forgeries\n",
                  (size_t)voyages, (size_t)totals.acknowledged, (size_t)totals.wipes,
                  (size_t)totals.forks, (size_t)totals.joins, (size_t)totals.departures,
                  (size_t)totals.drops, (size_t)totals.trims, (size_t)totals.forgeries);
    /* Seeds that met none of this would prove nothing. */
    assert_true(totals.acknowledged >= voyages / 10 * 100);
    assert_true(MIN(MIN(totals.wipes, totals.forks), MIN(totals.joins, totals.departures)) >=
                voyages / 10);
    assert_true(MIN(MIN(totals.drops, totals.trims), totals.forgeries) >= voyages / 10);
}

static uint64_t history_of(uint64_t seed)
{
    struct sim *sim = sim_new(seed);
    struct voyage voyage;

    voyage_begin(&voyage, sim);
    voyage_travel(&voyage, STEPS);
    voyage_end(&voyage);
    const uint64_t history = sim->history;
    sim_free(sim);
    return history;
}

static void a_seed_replays_byte_for_byte(void **state UNUSED)
{
    uint64_t previous = 0;

    for (uint64_t seed = 1; seed <= 4; seed++) {
        const uint64_t history = history_of(seed);
        assert_int_equal(history_of(seed), history);
        assert_int_not_equal(history, previous);
        previous = history;
    }
}

static void assert_caught(struct voyage *voyage, const char *complaint)
{
    struct sim *sim = voyage->sim;

    if (strstr(voyage->ledger.broken.text, complaint) == NULL)
        fail_msg("expected '%s', and the ledger says '%s'", complaint, voyage->ledger.broken.text);
    voyage_end(voyage);
    sim_free(sim);
}

static void a_node_that_skips_verification_is_caught(void **state UNUSED)
{
    struct voyage voyage;

    voyage_begin(&voyage, sim_new(1));
    verification_broken = true;
    voyage_travel(&voyage, (size_t)STEPS * 10);
    verification_broken = false;
    assert_caught(&voyage, "something unsigned is held");
}

static void a_disk_that_lies_about_fsync_is_caught(void **state UNUSED)
{
    struct voyage voyage;

    voyage_begin(&voyage, sim_new(1));
    const struct voyage_log *log = &voyage.logs[0];
    const struct sim_node *platter = sim_clone(log->writer);
    sim_isolate(log->writer, true);
    voyage_append(&voyage, log, log->writer);
    sim_run(voyage.sim, 10000);
    assert_int_equal(voyage.promise_count, 1);
    sim_crash(log->writer);
    sim_copy_store(log->writer, &log->writer->data, platter->data);
    ledger_inspect(&voyage.ledger, log->writer);
    assert_caught(&voyage, "an acknowledged record is lost");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(logs_keep_their_promises_through_any_faults_and_converge),
        cmocka_unit_test(a_seed_replays_byte_for_byte),
        cmocka_unit_test(a_node_that_skips_verification_is_caught),
        cmocka_unit_test(a_disk_that_lies_about_fsync_is_caught),
    };

    if (getenv("REPLFS_SEED") != NULL)
        cmocka_set_test_filter("logs_keep_*");
    return cmocka_run_group_tests(tests, NULL, NULL);
}
