/* Runs each target on its seeds, on a few damaged copies of them, and on tests/fuzz/corpus/NAME. */
#include "tests/fuzz/cluster.h"
#include "tests/fuzz/fuzz.h"

#include "src/util/memory.h"

#include <glob.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>

#include <cmocka.h>

enum {
    INPUT_SIZE_MAX = 1 << 16,
    TARGETS_MAX = 16,
};

struct collection_of_seeds {
    struct seeds seeds;
    struct buffer inputs; /* Each with its size in front. */
};

static void collect(struct seeds *seeds, struct slice input)
{
    buffer_put_sized(&CONTAINER_OF(seeds, struct collection_of_seeds, seeds)->inputs, input);
}

static void run_damaged(const struct fuzz_target *target, struct slice input, unsigned *chance)
{
    uint8_t *copy = duplicate(input.data, input.size);
    const size_t at = (size_t)rand_r(chance) % input.size;

    target->run(slice_of(copy, at));
    copy[at] ^= (uint8_t)(1U << rand_r(chance) % 8);
    target->run(slice_of(copy, input.size));
    free(copy);
}

static void run_corpus(const struct fuzz_target *target)
{
    const char *top = getenv("srcdir");
    uint8_t *input = allocate(INPUT_SIZE_MAX);
    struct buffer pattern = {0};
    glob_t found;

    buffer_print(&pattern, "%s/tests/fuzz/corpus/%s/*", top != NULL ? top : ".", target->name);
    assert_int_equal(glob(buffer_text(&pattern), 0, NULL, &found), 0);
    for (size_t i = 0; i < found.gl_pathc; i++) {
        FILE *file = fopen(found.gl_pathv[i], "rb");
        assert_non_null(file);
        target->run(slice_of(input, fread(input, 1, INPUT_SIZE_MAX, file)));
        fclose(file);
    }
    globfree(&found);
    buffer_free(&pattern);
    free(input);
}

static void takes_its_seeds_and_survives_its_corpus(void **state)
{
    const struct fuzz_target *target = *state;
    struct collection_of_seeds collection = {.seeds.add = collect};
    unsigned chance = 1;
    size_t count = 0;
    size_t accepted = 0;

    target->seed(&collection.seeds);
    struct reader inputs = reader_of(buffer_slice(&collection.inputs));
    for (; reader_more(&inputs); count++)
        accepted += target->run(read_sized(&inputs, SIZE_MAX));
    /* Seeds that the parser refuses would leave all behind it unfuzzed. */
    assert_in_range(accepted, count / 2 + 1, count);
    inputs = reader_of(buffer_slice(&collection.inputs));
    while (reader_more(&inputs))
        run_damaged(target, read_sized(&inputs, SIZE_MAX), &chance);
    run_corpus(target);
    buffer_free(&collection.inputs);
    cluster_discard();
}

int main(void)
{
    struct CMUnitTest tests[TARGETS_MAX];
    size_t count = 0;

    for (; fuzz_target_at(count) != NULL; count++)
        tests[count] = (struct CMUnitTest){.name = fuzz_target_at(count)->name,
                                           .test_func = takes_its_seeds_and_survives_its_corpus,
                                           .initial_state = (void *)fuzz_target_at(count)};
    return _cmocka_run_group_tests("fuzz", tests, count, NULL, NULL);
}
