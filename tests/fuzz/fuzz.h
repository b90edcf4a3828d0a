/* Fuzz targets. One program runs any of them under libFuzzer (main.c), and another replays inputs
 * with the ordinary compiler (replay_test.c). A target aborts when a promise is broken. */
#pragma once

#include "src/util/bytes.h"

/* Receives valid inputs for a fuzzer to start from. */
struct seeds {
    void (*add)(struct seeds *seeds, struct slice input);
};

struct fuzz_target {
    const char *name;
    /* Returns whether the input got past the parser. */
    bool (*run)(struct slice input);
    void (*seed)(struct seeds *seeds);
};

extern const struct fuzz_target batch_target, writer_target, request_target, answer_target,
    bundle_target, token_target, path_target, settings_target, ruin_target, url_target,
    options_target, handover_target;

/* NULL past the last. */
const struct fuzz_target *fuzz_target_at(size_t index);

#define fuzz_require(condition) ((condition) ? (void)0 : fuzz_fail(#condition, __FILE__, __LINE__))
void fuzz_fail(const char *condition, const char *file, int line) __attribute__((noreturn));

/* Adds the bytes of `head`, then `rest`. */
void seeds_add(struct seeds *seeds, const char *head, struct slice rest);
void seeds_add_texts(struct seeds *seeds, const char *const *texts, size_t count);
