#include "src/store/ruin.h"

#include "src/store/engine.h"
#include "src/store/files.h"
#include "src/store/memo.h"
#include "src/store/rebuild.h"

#include <sys/stat.h>

struct ruin {
    struct store *store;
    struct file_name path;
    struct database *copy;
    struct rebuild *rebuild;

    struct job job;
    const bool *stop;
    bool more;
    struct error err;
    struct completion completion;
};

struct ruin *ruin_next(struct store *store)
{
    struct file_name path;

    store->salvaging = store->path != NULL && ruin_find(store->path, false, &path);
    if (!store->salvaging)
        return NULL;
    struct ruin *ruin = allocate(sizeof *ruin);
    ruin->store = store;
    ruin->path = path;
    return ruin;
}

const char *ruin_path(const struct ruin *ruin)
{
    return ruin->path.text;
}

uint64_t ruin_bytes(const struct ruin *ruin)
{
    struct stat file;

    return stat(ruin->path.text, &file) == 0 ? (uint64_t)file.st_size : 0;
}

static int start_copy(struct ruin *ruin, struct error *err)
{
    const struct file_name copy = file_name(ruin->path.text, REBUILT_SUFFIX);

    files_remove(copy.text);
    int code = database_open(&ruin->copy, STORE_DATA, copy.text, err);
    if (code == 0)
        code = rebuild_start(&ruin->rebuild, ruin->path.text, ruin->copy, err);
    if (code == 0)
        code = database_begin(ruin->copy, err);
    if (code == 0)
        code = memos_import(ruin->copy->writer, ruin->path.text, err);
    return code == 0 ? database_commit(ruin->copy, false, err) : code;
}

static void step_run(struct job *job)
{
    struct ruin *ruin = CONTAINER_OF(job, struct ruin, job);
    int code = ruin->copy == NULL ? start_copy(ruin, &ruin->err) : 0;

    if (code == 0)
        code = rebuild_step(ruin->rebuild, &ruin->more, &ruin->err);
    ruin->err.code = code;
}

static void step_done(struct job *job)
{
    struct ruin *ruin = CONTAINER_OF(job, struct ruin, job);
    struct env *env = ruin->store->env;

    if (ruin->err.code != 0) {
        const struct error err = ruin->err;
        complete(ruin->completion, &err);
    } else if (*ruin->stop) {
        complete_with(ruin->completion, ECANCELED, "the node is stopping");
    } else if (ruin->more) {
        env->work(env, WORKER_DISK, &ruin->job);
    } else {
        rebuild_note(ruin->rebuild, env, ruin->path.text);
        complete(ruin->completion, NULL);
    }
}

void ruin_read(struct ruin *ruin, const bool *stop, struct completion completion)
{
    ruin->job = (struct job){.run = step_run, .done = step_done};
    ruin->stop = stop;
    ruin->completion = completion;
    ruin->store->env->work(ruin->store->env, WORKER_DISK, &ruin->job);
}

struct sql *ruin_rows(struct ruin *ruin)
{
    return ruin->copy->reader;
}

void ruin_close(struct ruin *ruin, bool salvaged)
{
    struct file_name next;

    rebuild_free(ruin->rebuild);
    if (ruin->copy != NULL)
        database_close(ruin->copy, false);
    files_remove(file_name(ruin->path.text, REBUILT_SUFFIX).text);
    if (salvaged)
        ruin_settle(ruin->path.text);
    ruin->store->salvaging = ruin_find(ruin->store->path, false, &next);
    free(ruin);
}
