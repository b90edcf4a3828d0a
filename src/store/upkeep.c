/* What a store does by itself: checkpoints, giving space back, finding out when a full or failing
 * disk works again, scrubbing, and replacing a ruined database. */
#include "src/store/engine.h"

#include "src/store/connection.h"
#include "src/store/files.h"
#include "src/store/rebuild.h"

enum {
    QUIET_AFTER_MS = 500,
    PROBE_EVERY_MS = 250,
    REPLACE_RETRY_MS = 1000,
    SCRUB_FIRST_MS = 1000,
    SCRUB_EVERY_MS = 10000,
    SCRUB_STEP_PAGES = 512,
    CHECK_STEP_PAGES = 2048,
};

enum chore_kind {
    CHORE_TIDY,
    CHORE_TIDY_QUIET,
    CHORE_PROBE,
    CHORE_SCRUB,
    CHORE_CHECK,
};

struct chore {
    struct job job;
    struct store *store;
    enum chore_kind kind;
    uint64_t page;
    bool more;
    struct error err;
    struct completion completion;
    struct link link;
};

static void start_chore(struct store *store, enum chore_kind kind, uint64_t page,
                        struct completion completion);
static void replace_if_idle(void *context);

static void on_quiet(void *context)
{
    struct store *store = context;

    if (store->written || store->tidying)
        timer_start(store->env, &store->quiet_timer, QUIET_AFTER_MS, on_quiet, store);
    else if (!store->ruined)
        start_chore(store, CHORE_TIDY_QUIET, 0, (struct completion){0});
    store->written = false;
}

static void on_probe(void *context)
{
    struct store *store = context;

    if (!store->ruined)
        start_chore(store, CHORE_PROBE, 0, (struct completion){0});
}

static void on_scrub(void *context)
{
    struct store *store = context;

    timer_start(store->env, &store->scrub_timer, SCRUB_EVERY_MS, on_scrub, store);
    if (!store->ruined)
        start_chore(store, CHORE_SCRUB, MAX(store->scrub_page, 1), (struct completion){0});
}

void upkeep_set_health(struct store *store, const struct error *err)
{
    const int code = err != NULL ? err->code : 0;

    if (store->path == NULL || store->ruined)
        return;
    if (code != 0 && !timer_running(&store->probe_timer))
        timer_start(store->env, &store->probe_timer, PROBE_EVERY_MS, on_probe, store);
    if (code == store->health.code)
        return;
    if (code != 0) {
        env_note(store->env, LEVEL_ERROR, "cannot write to %s: %s", store->path, err->text);
    } else {
        env_note(store->env, LEVEL_INFO, "writes to %s work again", store->path);
        timer_stop(store->env, &store->probe_timer);
    }
    store->health = code != 0 ? *err : (struct error){0};
    pthread_mutex_lock(&store->lock);
    store->short_of_space = code == ENOSPC;
    pthread_mutex_unlock(&store->lock);
}

void upkeep_after_commit(struct store *store, bool untidy)
{
    if (store->path == NULL || store->ruined)
        return;
    store->written = true;
    if (!timer_running(&store->quiet_timer))
        timer_start(store->env, &store->quiet_timer, QUIET_AFTER_MS, on_quiet, store);
    if (untidy && !store->tidying)
        start_chore(store, CHORE_TIDY, 0, (struct completion){0});
}

static void on_damage(void *context, const struct error *err)
{
    struct store *store = context;

    if (store->path == NULL || store->ruined)
        return;
    env_note(store->env, LEVEL_ERROR, "%s: %s", store->path, err->text);
    store->ruined = true;
    store->health = *err;
    store_refuse(store, err);
    /* Not from here: the query that found the damage is still open. */
    timer_start(store->env, &store->replace_timer, 0, replace_if_idle, store);
}

void upkeep_after_job(struct store *store, const struct error *err)
{
    store->jobs--;
    if (err != NULL && err->code == EUCLEAN)
        on_damage(store, err);
    if (store->ruined && store->jobs == 0 && !timer_running(&store->replace_timer))
        timer_start(store->env, &store->replace_timer, 0, replace_if_idle, store);
}

static void chore_run(struct job *job)
{
    struct chore *chore = CONTAINER_OF(job, struct chore, job);
    struct database *database = chore->store->database;
    struct error *err = &chore->err;

    switch (chore->kind) {
    case CHORE_TIDY:
    case CHORE_TIDY_QUIET:
        err->code = database_tidy(database, chore->kind == CHORE_TIDY_QUIET, &chore->more, err);
        break;
    case CHORE_PROBE:
        err->code = database_probe(database, err);
        break;
    case CHORE_SCRUB:
        err->code = database_check(database, &chore->page, SCRUB_STEP_PAGES, err);
        break;
    case CHORE_CHECK:
        err->code = database_check(database, &chore->page, CHECK_STEP_PAGES, err);
        chore->more = chore->page != 0;
        break;
    }
    if (err->code == EUCLEAN)
        store_refuse(chore->store, err);
}

static void on_tidy_again(void *context)
{
    struct store *store = context;

    store->tidying = false;
    if (!store->ruined)
        start_chore(store, store->written ? CHORE_TIDY : CHORE_TIDY_QUIET, 0,
                    (struct completion){0});
}

static void finish_check(struct store *store, const struct chore *chore)
{
    if (store->ruined) {
        struct chore *waiting = duplicate(chore, sizeof *chore);
        waiting->err = store->health;
        list_append(&store->after_replacement, &waiting->link);
    } else if (chore->err.code == 0 && chore->more) {
        start_chore(store, CHORE_CHECK, chore->page, chore->completion);
    } else {
        complete(chore->completion, chore->err.code != 0 ? &chore->err : NULL);
    }
}

static void chore_done(struct job *job)
{
    struct chore *chore = CONTAINER_OF(job, struct chore, job);
    struct store *store = chore->store;
    const struct error *err = chore->err.code != 0 ? &chore->err : NULL;

    upkeep_after_job(store, err);
    switch (chore->kind) {
    case CHORE_TIDY:
    case CHORE_TIDY_QUIET:
        /* By timer, so that a stop does not wait for a long vacuum. */
        store->tidying = chore->more;
        if (chore->more)
            timer_start(store->env, &store->tidy_timer, 0, on_tidy_again, store);
        break;
    case CHORE_PROBE:
        upkeep_set_health(store, err);
        break;
    case CHORE_SCRUB:
        store->scrub_page = chore->page;
        break;
    case CHORE_CHECK:
        finish_check(store, chore);
        break;
    }
    free(chore);
}

static void start_chore(struct store *store, enum chore_kind kind, uint64_t page,
                        struct completion completion)
{
    struct chore *chore = allocate(sizeof *chore);

    *chore = (struct chore){.job = {.run = chore_run, .done = chore_done},
                            .store = store,
                            .kind = kind,
                            .page = page,
                            .completion = completion};
    store->tidying |= kind == CHORE_TIDY || kind == CHORE_TIDY_QUIET;
    store->jobs++;
    store->env->work(store->env, WORKER_DISK, &chore->job);
}

void store_check(struct store *store, struct completion completion)
{
    if (store->path == NULL)
        complete(completion, NULL);
    else if (store->ruined)
        complete(completion, &store->health);
    else
        start_chore(store, CHORE_CHECK, 0, completion);
}

void store_on_replaced(struct store *store, void (*replaced)(void *context), void *context)
{
    store->replaced = replaced;
    store->replaced_context = context;
}

static int set_aside(struct store *store, struct error *err)
{
    struct file_name ruin;
    const int code = ruin_set_aside(store->path, &ruin, err);

    if (code == 0)
        env_note(store->env, LEVEL_WARNING, "the damaged database is set aside as %s", ruin.text);
    return code;
}

/* A local store is small and its rows stand alone, so they go straight back in. */
static int restore_local(struct store *store, struct database *database, const char *ruin,
                         struct error *err)
{
    struct rebuild *rebuild = NULL;
    int code = rebuild_start(&rebuild, ruin, database, err);

    for (bool more = true; code == 0 && more;)
        code = rebuild_step(rebuild, &more, err);
    if (code == 0) {
        rebuild_note(rebuild, store->env, ruin);
        ruin_settle(ruin);
    }
    rebuild_free(rebuild);
    return code == 0 ? 0 : error_wrap(err, "cannot salvage %s", ruin);
}

static int open_database(struct store *store, struct database **out, struct error *err)
{
    struct database *database = NULL;
    struct file_name ruin;
    int code = ruin_resume(store->path, err);

    if (code == 0)
        code = database_open(&database, store->kind, store->path, err);
    if (code == EUCLEAN) {
        env_note(store->env, LEVEL_ERROR, "%s: %s", store->path, err->text);
        code = set_aside(store, err);
        if (code == 0)
            code = database_open(&database, store->kind, store->path, err);
    }
    if (code != 0)
        return code;
    store->salvaging = ruin_find(store->path, false, &ruin);
    while (code == 0 && store->kind == STORE_LOCAL && store->salvaging) {
        code = restore_local(store, database, ruin.text, err);
        store->salvaging = ruin_find(store->path, false, &ruin);
    }
    if (code != 0) {
        database_close(database, true);
        return code;
    }
    sql_on_damage(database->reader, on_damage, store);
    *out = database;
    return 0;
}

bool store_salvaging(const struct store *store)
{
    return store->salvaging;
}

bool store_has_ruin(const struct store *store, struct buffer *path)
{
    struct file_name ruin;

    if (store->path == NULL || !ruin_find(store->path, true, &ruin))
        return false;
    buffer_put_slice(path, slice_text(ruin.text));
    return true;
}

static void answer_checks(struct store *store)
{
    while (store->after_replacement.count > 0) {
        struct chore *chore = CONTAINER_OF(list_pop(&store->after_replacement), struct chore, link);
        complete(chore->completion, &chore->err);
        free(chore);
    }
}

/* The old database stays open until the new one is, so that there is always a reader. */
static void replace_if_idle(void *context)
{
    struct store *store = context;
    struct database *fresh = NULL;
    struct error err;

    if (store->jobs > 0)
        return;
    if (!store->set_aside)
        store->set_aside = set_aside(store, &err) == 0;
    if (!store->set_aside || open_database(store, &fresh, &err) != 0) {
        if (err.code != store->health.code)
            env_note(store->env, LEVEL_ERROR, "cannot replace %s: %s", store->path, err.text);
        store->health = err;
        timer_start(store->env, &store->replace_timer, REPLACE_RETRY_MS, replace_if_idle, store);
        answer_checks(store);
        return;
    }
    database_close(store->database, false);
    store->database = fresh;
    store->ruined = false;
    store->set_aside = false;
    store->health = (struct error){0};
    store_refuse(store, NULL);
    if (store->replaced != NULL)
        store->replaced(store->replaced_context);
    answer_checks(store);
}

bool store_replace_ruined(struct store *store)
{
    if (!store->ruined)
        return false;
    timer_stop(store->env, &store->replace_timer);
    replace_if_idle(store);
    return !store->ruined;
}

int upkeep_open(struct store *store, struct error *err)
{
    if (store->path == NULL)
        return database_open(&store->database, store->kind, NULL, err);
    const int code = open_database(store, &store->database, err);
    if (code != 0)
        return code;
    /* From anywhere, so that a node that is often restarted still gets to every page. */
    const uint64_t pages = vfs_state(store->database->vfs).file_pages;
    store->scrub_page = pages > SCRUB_STEP_PAGES ? env_random_below(store->env, pages) : 1;
    timer_start(store->env, &store->scrub_timer, SCRUB_FIRST_MS, on_scrub, store);
    timer_start(store->env, &store->quiet_timer, QUIET_AFTER_MS, on_quiet, store);
    return 0;
}

void upkeep_close(struct store *store)
{
    timer_stop(store->env, &store->quiet_timer);
    timer_stop(store->env, &store->tidy_timer);
    timer_stop(store->env, &store->probe_timer);
    timer_stop(store->env, &store->scrub_timer);
    timer_stop(store->env, &store->replace_timer);
    answer_checks(store);
    if (store->database == NULL)
        return;
    database_close(store->database, !store->ruined);
    /* The next start might not come upon the damage again. */
    if (store->ruined && !store->set_aside)
        set_aside(store, NULL);
}
