/* The camera of the paper's experiments: seals a log that every node holds, and writes it to
 * standard output as pages for the import route, each behind its size in four bytes. The first page
 * has the charter and the history; each of the others has one record of 3 KB. */
#include "src/util/units.h"
#include "tests/sim/forge.h"
#include "tests/sim/sim.h"

#include <stdio.h>

enum {
    RECORD_SIZE = 3000,
    HISTORY_BATCH_RECORDS = 100,
};

static void emit(struct buffer *page)
{
    struct buffer size = {0};

    buffer_put_u32(&size, (uint32_t)page->size);
    fwrite(size.data, 1, size.size, stdout);
    fwrite(page->data, 1, page->size, stdout);
    buffer_free(&size);
    buffer_free(page);
}

/* Makes the next record name the wrong predecessor: by turns, one that reached no server, which
 * leaves a hole, and the one before the right one, which starts a branch. */
static void break_link(struct forge *forge, struct tip *tip, const struct tip *before,
                       uint64_t fault)
{
    if (fault % 2 == 0) {
        forge_record(forge, tip, slice_text("lost"), NULL);
    } else {
        *tip = *before;
        tip_start_strand(tip, fault + 1);
    }
}

static void film(struct sim *dice, uint64_t history, uint64_t records, uint64_t faults)
{
    uint8_t body[RECORD_SIZE];
    struct buffer page = {0};
    struct secret seed;
    struct forge forge;

    sim_random_bytes(dice, &seed, sizeof seed);
    forge_open(&forge, &seed, "camera", QUORUM_ALL);
    struct tip tip = forge_root(&forge, 1);
    forge_parcel(&forge, &page);
    while (tip.totals.records < history)
        forge_lines(&forge, &tip,
                    (uint32_t)MIN(history - tip.totals.records, HISTORY_BATCH_RECORDS), &page);
    emit(&page);

    struct tip before = tip;
    for (uint64_t i = 0, made = 0; i < records; i++) {
        if (i > 0 && sim_random(dice, records - i) < faults - made)
            break_link(&forge, &tip, &before, made++);
        before = tip;
        sim_random_bytes(dice, body, sizeof body);
        forge_parcel(&forge, &page);
        forge_record(&forge, &tip, slice_of(body, sizeof body), &page);
        emit(&page);
    }
    forge_close(&forge);
}

int main(int argc, char **argv)
{
    uint64_t numbers[4] = {0};
    bool understood = argc == 1 + COUNT_OF(numbers);

    for (size_t i = 0; understood && i < COUNT_OF(numbers); i++)
        understood = parse_number(argv[i + 1], 0, 1000000, &numbers[i], NULL) == 0;
    if (!understood) {
        fputs("usage: camera SEED HISTORY RECORDS FAULTS\n", stderr);
        return 2;
    }
    struct sim *dice = sim_new(numbers[0]);
    film(dice, numbers[1], numbers[2], numbers[3]);
    sim_free(dice);
    return fflush(stdout) != 0 || ferror(stdout);
}
