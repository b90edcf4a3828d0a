#include "src/store/engine.h"

#include "src/store/connection.h"
#include "src/store/files.h"

#include <string.h>

enum {
    GROUP_WRITES_MAX = 4096
};

#define GROUP_SIZE_MAX (8 * MIB)

/* The writes of one transaction. */
struct group {
    struct job job;
    struct store *store;
    struct list writes;
    size_t size;
    bool frees;
    bool untidy;
    bool had_spare;
    struct error err;
};

static struct store_write *write_of(struct link *link)
{
    return CONTAINER_OF(link, struct store_write, link);
}

static bool group_has_room(const struct group *group, const struct store_write *write)
{
    if (group->writes.count == 0)
        return true;
    return group->err.code == 0 && group->writes.count < GROUP_WRITES_MAX &&
           group->size + write->size <= GROUP_SIZE_MAX &&
           !database_transaction_full(group->store->database) &&
           (!group->store->short_of_space || write->frees == group->frees);
}

/* Moves the next waiting write into the group and returns it, or closes the group. */
static struct store_write *group_take(struct group *group)
{
    struct store *store = group->store;
    struct store_write *write = NULL;

    pthread_mutex_lock(&store->lock);
    if (store->refusal.code != 0) {
        group->err = store->refusal;
        while (store->waiting.count > 0)
            list_append(&group->writes, list_pop(&store->waiting));
    } else if (store->waiting.count > 0 && group_has_room(group, write_of(store->waiting.first))) {
        write = write_of(list_pop(&store->waiting));
        list_append(&group->writes, &write->link);
        group->size += write->size;
        group->frees |= write->frees;
    }
    store->group_open = write != NULL;
    pthread_mutex_unlock(&store->lock);
    return write;
}

/* Records a failure; a call that succeeds may leave anything in its error. */
static void group_note(struct group *group, int code, const struct error *err)
{
    if (code != 0) {
        group->err = *err;
        group->err.code = code;
    }
}

static void group_run(struct job *job)
{
    struct group *group = CONTAINER_OF(job, struct group, job);
    struct database *database = group->store->database;
    struct store_write *write = group_take(group);
    struct error err = {0};

    if (write == NULL)
        return;
    group_note(group, database_begin(database, &err), &err);
    for (; write != NULL; write = group_take(group))
        if (group->err.code == 0)
            group_note(group, write->apply(write, database->writer, &err), &err);
    if (group->err.code == 0)
        group_note(group, database_commit(database, group->frees, &err), &err);
    if (group->err.code != 0)
        database_rollback(database);
    group->had_spare = database_has_spare(database);
    group->untidy = database_untidy(database);

    /* The next group may start before the loop hears of this one. */
    if (group->err.code == EUCLEAN && database->path != NULL)
        store_refuse(group->store, &group->err);
}

static void start_group(struct store *store);

static void judge_health(struct store *store, const struct group *group)
{
    struct error full;

    if (group->err.code == ENOSPC || group->err.code == EIO) {
        upkeep_set_health(store, &group->err);
    } else if (group->err.code == 0 && !group->had_spare) {
        sql_check(store_reader(store), SQLITE_FULL, &full);
        upkeep_set_health(store, &full);
    } else if (group->err.code == 0 && store->health.code != ENOSPC) {
        upkeep_set_health(store, NULL);
    }
}

static void group_done(struct job *job)
{
    struct group *group = CONTAINER_OF(job, struct group, job);
    struct store *store = group->store;
    const struct error *err = group->err.code != 0 ? &group->err : NULL;

    if (group->writes.count > 0)
        judge_health(store, group);
    start_group(store);
    while (group->writes.count > 0) {
        struct store_write *write = write_of(list_pop(&group->writes));
        write->done(write, err);
    }
    if (err == NULL)
        upkeep_after_commit(store, group->untidy);
    upkeep_after_job(store, err);
    free(group);
}

static void start_group(struct store *store)
{
    pthread_mutex_lock(&store->lock);
    const bool needed = store->waiting.count > 0 && !store->group_open;
    store->group_open |= needed;
    pthread_mutex_unlock(&store->lock);
    if (!needed)
        return;

    struct group *group = allocate(sizeof *group);
    group->job = (struct job){.run = group_run, .done = group_done};
    group->store = store;
    store->jobs++;
    store->env->work(store->env, WORKER_DISK, &group->job);
}

void store_submit(struct store *store, struct store_write *write)
{
    pthread_mutex_lock(&store->lock);
    list_append(&store->waiting, &write->link);
    pthread_mutex_unlock(&store->lock);
    start_group(store);
}

void store_refuse(struct store *store, const struct error *refusal)
{
    pthread_mutex_lock(&store->lock);
    store->refusal = refusal != NULL ? *refusal : (struct error){0};
    pthread_mutex_unlock(&store->lock);
}

void store_abandon(struct store *store, bool abandon)
{
    const struct error abandoned = {ECANCELED, "the store was abandoned"};

    store_refuse(store, abandon ? &abandoned : NULL);
}

int store_health(struct store *store, struct error *err)
{
    return store->health.code == 0 ? 0
                                   : error_set(err, store->health.code, "%s", store->health.text);
}

struct sql *store_reader(struct store *store)
{
    return store->database->reader;
}

int store_open(struct store **out, struct env *env, enum store_kind kind, const char *path,
               struct error *err)
{
    struct error cause;

    if (path != NULL && strlen(path) >= PATH_MAX - SUFFIX_SIZE_MAX)
        return error_set(err, ENAMETOOLONG, "the path of the store is too long");
    struct store *store = allocate(sizeof *store);
    store->env = env;
    store->kind = kind;
    store->path = path != NULL ? duplicate(path, strlen(path)) : NULL;
    pthread_mutex_init(&store->lock, NULL);
    const int code = upkeep_open(store, &cause);
    if (code != 0) {
        store_close(store);
        return error_set(err, code, "cannot open %s: %s", path != NULL ? path : "a store in memory",
                         cause.text);
    }
    *out = store;
    return 0;
}

int store_copy(struct store **out, struct env *env, struct store *source, struct error *err)
{
    struct store *copy = NULL;
    int code = store_open(&copy, env, source->kind, NULL, err);

    if (copy == NULL)
        return code;
    code = database_copy(copy->database, source->database, err);
    if (code != 0)
        store_close(copy);
    else
        *out = copy;
    return code;
}

void store_close(struct store *store)
{
    if (store == NULL)
        return;
    upkeep_close(store);
    pthread_mutex_destroy(&store->lock);
    free(store->path);
    free(store);
}
