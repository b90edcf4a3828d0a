/* For tests of stores on disk: an environment on one thread with a clock of its own, a scratch
 * directory, and a table of rows whose contents follow from their numbers. */
#pragma once

#include "src/store/files.h"
#include "src/store/store.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

struct rig {
    struct env env;
    uint64_t now_us;
    unsigned seed;
    struct list jobs;
    struct buffer notes;
    struct file_name directory;
    struct file_name path; /* Of a database in it. */
};

void rig_start(struct rig *rig);
/* Removes the directory. */
void rig_stop(struct rig *rig);
/* Runs jobs and timers until none is due. */
void rig_settle(struct rig *rig);
void rig_advance(struct rig *rig, uint64_t ms);
/* `quick`, or `thorough` under REPLFS_LONG=1. */
unsigned rig_count(unsigned quick, unsigned thorough);

/* A completion that puts the code of its outcome into `*code`, which it first sets to -1. */
struct completion rig_outcome(int *code);

struct row_write {
    struct store_write write;
    uint64_t first;
    uint64_t last;
    int code; /* -1 until it is done. */
};

void row_submit_put(struct row_write *write, struct store *store, uint64_t number, size_t size);
/* These two also settle, and return the outcome. */
int row_put(struct rig *rig, struct store *store, uint64_t number, size_t size);
int row_delete(struct rig *rig, struct store *store, uint64_t first, uint64_t last);
/* 0, ENOENT, or the query's error. Fails the test if the row has the wrong contents. */
int row_get(struct sql *sql, uint64_t number);
int row_create_table(struct sql *sql, struct error *err);

uint64_t file_bytes(const char *path, const char *suffix);
void file_flip_bit(const char *path, const char *suffix, uint64_t offset);
/* Copies the files of an open database: what a killed process leaves. */
void files_copy(const char *from, const char *to);
