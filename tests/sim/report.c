/* Running seeds, and saying which one failed. */
#include "tests/sim/sim.h"

#include "src/util/units.h"

#include <inttypes.h>
#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

enum {
    LONG_RUN_FACTOR = 20
};

/* How to replay the seed that is running; empty between seeds. A signal handler reads it. */
static char replay[160];

/* The sanitizers' own interface, present only in their builds. */
// NOLINTNEXTLINE(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)
void __sanitizer_set_death_callback(void (*callback)(void)) __attribute__((weak));

static void print_replay(void)
{
    size_t size = 0;

    while (replay[size] != '\0')
        size++;
    if (write(STDERR_FILENO, replay, size) >= 0)
        replay[0] = '\0';
}

static void on_abort(int number UNUSED)
{
    print_replay();
}

static void watch_for_failures(void)
{
    static bool watching;

    /* cmocka leaves a failed test by a long jump, so its seed may still be waiting here. */
    print_replay();
    if (watching)
        return;
    watching = true;
    atexit(print_replay);
    signal(SIGABRT, on_abort);
    if (__sanitizer_set_death_callback != NULL)
        __sanitizer_set_death_callback(print_replay);
}

static uint64_t number_from_environment(const char *name, uint64_t otherwise)
{
    const char *text = getenv(name);
    struct error err;
    uint64_t number = otherwise;

    if (text != NULL && parse_number(text, 1, UINT32_MAX, &number, &err) != 0)
        fail_msg("%s: %s", name, err.text);
    return number;
}

void sim_seeds(const char *name, uint64_t count, void (*scenario)(struct sim *sim))
{
    const char *chosen = getenv("REPLFS_SCENARIO");
    uint64_t first = 1;
    uint64_t last = 1;

    if (chosen == NULL || strcmp(chosen, name) == 0) {
        const uint64_t most = number_from_environment("REPLFS_SEEDS_MAX", count);
        const uint64_t usual =
            getenv("REPLFS_LONG") != NULL ? count * LONG_RUN_FACTOR : MIN(count, most);
        first = number_from_environment("REPLFS_SEED", 1);
        last = first - 1 +
               number_from_environment("REPLFS_SEEDS", getenv("REPLFS_SEED") != NULL ? 1 : usual);
    }
    watch_for_failures();
    for (uint64_t seed = first; seed <= last; seed++) {
        snprintf(replay, sizeof replay,
                 "replay with REPLFS_SCENARIO=%s REPLFS_SEED=%" PRIu64 " REPLFS_TRACE=1\n", name,
                 seed);
        struct sim *sim = sim_new(seed);
        scenario(sim);
        sim_free(sim);
        replay[0] = '\0';
    }
}

static void print_line(const struct sim *sim, const char *format, va_list arguments)
    __attribute__((format(printf, 2, 0)));

static void print_line(const struct sim *sim, const char *format, va_list arguments)
{
    fprintf(stderr, "seed %" PRIu64 " at %.6f s: ", sim->seed, (double)sim_elapsed_us(sim) / 1e6);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
}

void sim_trace(const struct sim *sim, const char *format, ...)
{
    va_list arguments;

    if (!sim->tracing)
        return;
    va_start(arguments, format);
    print_line(sim, format, arguments);
    va_end(arguments);
}

void sim_fail(const struct sim *sim, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    print_line(sim, format, arguments);
    va_end(arguments);
    print_replay();
    fail();
    abort();
}
