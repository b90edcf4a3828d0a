#include "src/node/recovery.h"

#include "src/store/ruin.h"

enum {
    RETRY_MS = 3000,
    WAIT_MS = 10000,
};

/* A ruin up to this size is salvaged before the node serves anyone: a matter of seconds. */
#define AT_OPEN_SIZE_MAX (128 * MIB)

struct waiter {
    struct link link;
    struct completion completion;
};

struct recovery {
    struct node *node;
    struct ruin *ruin; /* The one being salvaged. */
    size_t next_service;
    bool replaced_again; /* What was salvaged so far went into a database that is ruined too. */
    struct error failure;
    struct timer retry;
    struct list waiters;
    struct timer patience;
};

bool recovery_under_way(const struct node *node)
{
    return store_salvaging(node->data) || store_health(node->data, NULL) == EUCLEAN;
}

static void release_waiters(void *context)
{
    struct recovery *recovery = context;
    struct list waiters = list_take(&recovery->waiters);
    const struct error busy = {EBUSY, "a damaged database is being salvaged; see 'replfs status'"};

    timer_stop(recovery->node->env, &recovery->patience);
    while (waiters.count > 0) {
        struct waiter *waiter = CONTAINER_OF(list_pop(&waiters), struct waiter, link);
        complete(waiter->completion, recovery_under_way(recovery->node) ? &busy : NULL);
        free(waiter);
    }
}

void recovery_await(struct node *node, struct completion completion)
{
    struct recovery *recovery = node->recovery;
    struct waiter *waiter = allocate(sizeof *waiter);

    waiter->completion = completion;
    list_append(&recovery->waiters, &waiter->link);
    if (node->closing || !recovery_under_way(node))
        release_waiters(recovery);
    else if (!timer_running(&recovery->patience))
        timer_start(node->env, &recovery->patience, WAIT_MS, release_waiters, recovery);
}

static void start_next(void *context);

static void finish(struct recovery *recovery, const struct error *err)
{
    struct node *node = recovery->node;
    const bool salvaged = err == NULL && !recovery->replaced_again;

    if (salvaged)
        env_note(node->env, LEVEL_INFO, "salvaged %s", ruin_path(recovery->ruin));
    if (err != NULL && !node->closing && err->code != recovery->failure.code)
        env_note(node->env, LEVEL_ERROR, "cannot salvage %s yet: %s", ruin_path(recovery->ruin),
                 err->text);
    recovery->failure = err != NULL ? *err : (struct error){0};
    ruin_close(recovery->ruin, salvaged);
    recovery->ruin = NULL;
    if (!node->closing)
        timer_start(node->env, &recovery->retry, err != NULL ? RETRY_MS : 0, start_next, recovery);
    if (!recovery_under_way(node))
        release_waiters(recovery);
}

static void salvage_next_service(void *context, const struct error *err)
{
    struct recovery *recovery = context;
    const struct error stopping = {ECANCELED, "the node is stopping"};

    if (err != NULL || recovery->node->closing) {
        finish(recovery, err != NULL ? err : &stopping);
        return;
    }
    const struct service *service;
    while ((service = node_service(recovery->next_service++)) != NULL) {
        if (service->salvage != NULL) {
            service->salvage(recovery->node, ruin_rows(recovery->ruin),
                             (struct completion){salvage_next_service, recovery});
            return;
        }
    }
    finish(recovery, NULL);
}

static void start_next(void *context)
{
    struct recovery *recovery = context;
    struct node *node = recovery->node;

    if (recovery->ruin != NULL || node->closing)
        return;
    recovery->ruin = ruin_next(node->data);
    recovery->next_service = 0;
    recovery->replaced_again = false;
    if (recovery->ruin != NULL)
        ruin_read(recovery->ruin, &node->closing,
                  (struct completion){salvage_next_service, recovery});
}

static void on_replaced(void *context)
{
    struct recovery *recovery = context;
    const struct service *service;

    for (size_t i = 0; (service = node_service(i)) != NULL; i++)
        if (service->reload != NULL)
            service->reload(recovery->node);
    recovery->replaced_again = true;
    start_next(recovery);
}

static int recovery_open(struct node *node, struct error *err UNUSED)
{
    node->recovery = allocate(sizeof *node->recovery);
    node->recovery->node = node;
    store_on_replaced(node->data, on_replaced, node->recovery);
    start_next(node->recovery);
    if (node->recovery->ruin != NULL && ruin_bytes(node->recovery->ruin) <= AT_OPEN_SIZE_MAX)
        node->env->drain(node->env);
    return 0;
}

static void recovery_stop(struct node *node)
{
    timer_stop(node->env, &node->recovery->retry);
    release_waiters(node->recovery);
}

static void recovery_close(struct node *node)
{
    store_on_replaced(node->data, NULL, NULL);
    free(node->recovery);
    node->recovery = NULL;
}

const struct service recovery_service = {
    .open = recovery_open, .stop = recovery_stop, .close = recovery_close};

static void report_store(struct node *node, struct store *store, struct report *report)
{
    struct buffer ruin = {0};
    struct buffer text = {0};
    struct error err;

    if (store_health(store, &err) != 0)
        buffer_print(&text, "writes are failing: %s", err.text);
    else if (store_salvaging(store) && node->recovery->failure.code != 0)
        buffer_print(&text, "a damaged database cannot be salvaged yet: %s",
                     node->recovery->failure.text);
    else if (store_salvaging(store))
        buffer_print(&text, "a damaged database is being salvaged; logs take appends after that");
    else if (store_has_ruin(store, &ruin))
        buffer_print(&text,
                     "a damaged database was set aside as %s; check the disk, run 'replfs verify', "
                     "then delete the files of that name",
                     buffer_text(&ruin));
    if (text.size > 0)
        json_array_append_new(report->warnings, json_sentence(buffer_text(&text)));
    buffer_free(&ruin);
    buffer_free(&text);
}

void recovery_report(struct node *node, struct report *report)
{
    report_store(node, node->local, report);
    report_store(node, node->data, report);
}
