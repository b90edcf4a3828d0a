/* Checks the pages of a log's bundle against the log's id alone. It keeps eight bytes a batch. */
#pragma once

#include "src/log/batch.h"

/* Zeroed is ready. */
struct log_check {
    bool started;
    struct charter charter;
    struct control control; /* The newest; it says what retention has removed. */
    struct chain *chains;
    size_t chain_count;
    uint64_t batches;
    uint64_t records;
    struct codec codec;
};

int log_check_page(struct log_check *check, struct slice page, struct error *err);
/* Adds the log's fields to the report of bundle_check_finish. */
void log_check_report(const struct log_check *check, json_t *report);
void log_check_free(struct log_check *check);
