/* libFuzzer's entry points. FUZZ_TARGET names the target; with none, it lists them.
 * With FUZZ_SEEDS=DIRECTORY it writes that target's seeds there and ends. */
#include "tests/fuzz/fuzz.h"

#include "src/store/files.h"
#include "src/util/crypto.h"
#include "src/util/memory.h"
#include "src/util/text.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

int LLVMFuzzerInitialize(const int *count, char ***arguments);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static const struct fuzz_target *chosen;
static const char *seed_directory;

static void write_seed(struct seeds *seeds UNUSED, struct slice input)
{
    const struct hash hash = hash_of(input);
    const struct file_name folder = file_name(seed_directory, "/");
    FILE *file = fopen(file_name(folder.text, hex_of(slice_of(hash.bytes, 8)).text).text, "wb");

    fuzz_require(file != NULL);
    fuzz_require(input.size == 0 || fwrite(input.data, input.size, 1, file) == 1);
    fuzz_require(fclose(file) == 0);
}

int LLVMFuzzerInitialize(const int *count UNUSED, char ***arguments UNUSED)
{
    const char *name = getenv("FUZZ_TARGET");

    for (size_t i = 0; fuzz_target_at(i) != NULL; i++) {
        if (name == NULL)
            puts(fuzz_target_at(i)->name);
        else if (strcmp(name, fuzz_target_at(i)->name) == 0)
            chosen = fuzz_target_at(i);
    }
    if (name == NULL)
        exit(0);
    fuzz_require(chosen != NULL);
    seed_directory = getenv("FUZZ_SEEDS");
    if (seed_directory != NULL) {
        chosen->seed(&(struct seeds){write_seed});
        exit(0);
    }
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    chosen->run(slice_of(data, size));
    return 0;
}
