#include "tests/fuzz/fuzz.h"

#include "src/util/memory.h"

#include <stdio.h>

const struct fuzz_target *fuzz_target_at(size_t index)
{
    static const struct fuzz_target *const targets[] = {
        &batch_target,  &writer_target, &request_target, &answer_target,
        &bundle_target, &token_target,  &path_target,    &settings_target,
        &ruin_target,   &url_target,    &options_target, &handover_target,
    };

    return index < COUNT_OF(targets) ? targets[index] : NULL;
}

void fuzz_fail(const char *condition, const char *file, int line)
{
    fprintf(stderr, "%s:%d: broken: %s\n", file, line, condition);
    abort();
}

void seeds_add(struct seeds *seeds, const char *head, struct slice rest)
{
    struct buffer input = {0};

    buffer_put_slice(&input, slice_text(head));
    buffer_put_slice(&input, rest);
    seeds->add(seeds, buffer_slice(&input));
    buffer_free(&input);
}

void seeds_add_texts(struct seeds *seeds, const char *const *texts, size_t count)
{
    for (size_t i = 0; i < count; i++)
        seeds->add(seeds, slice_text(texts[i]));
}
