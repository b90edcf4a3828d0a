/* The inside of a store, shared by group commit (store.c) and upkeep (upkeep.c). */
#pragma once

#include "src/store/database.h"

#include <pthread.h>

struct store {
    struct env *env;
    enum store_kind kind;
    char *path; /* NULL in memory. */
    /* The disk worker's while `jobs` is not 0, but for its reader. */
    struct database *database;
    size_t jobs;
    struct error health;

    /* The disk worker takes its group from `waiting` as late as it can, so these are shared. */
    pthread_mutex_t lock;
    struct list waiting;
    bool group_open;      /* A job is on its way that will look at `waiting`. */
    bool short_of_space;  /* Deletes commit apart from other writes, which would fail them. */
    struct error refusal; /* While its code is set, every write fails with it. */

    /* Upkeep. */
    bool ruined;
    bool set_aside; /* The ruined files have been renamed. */
    bool salvaging;
    bool tidying;
    bool written; /* Since the quiet timer started. */
    uint64_t scrub_page;
    struct timer quiet_timer;
    struct timer tidy_timer;
    struct timer probe_timer;
    struct timer scrub_timer;
    struct timer replace_timer;
    struct list after_replacement; /* Checks that found the damage. */
    void (*replaced)(void *context);
    void *replaced_context;
};

/* NULL lets writes in again. */
void store_refuse(struct store *store, const struct error *refusal);

/* Opens `database`, replacing a ruined one, and starts the timers of a store on disk. */
int upkeep_open(struct store *store, struct error *err);
void upkeep_close(struct store *store);
/* A job has ended with `err`, or NULL: acts on a full disk or on damage. */
void upkeep_after_job(struct store *store, const struct error *err);
void upkeep_after_commit(struct store *store, bool untidy);
/* NULL: writes work. */
void upkeep_set_health(struct store *store, const struct error *err);
