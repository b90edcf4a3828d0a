#include "daemon/workers.h"

#include <pthread.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

struct thread {
    struct workers *workers;
    pthread_t id;
    bool started;
    pthread_cond_t has_work;
    struct list waiting; /* Under the lock. */
};

struct workers {
    pthread_mutex_t lock;
    pthread_cond_t has_finished;
    struct list finished; /* Under the lock. */
    bool stopping;        /* Under the lock. */
    struct thread threads[WORKER_COUNT];
    int wake_fd;

    /* The loop's. */
    struct event *wake;
    uint64_t submitted;
    uint64_t completed;
};

static const char *const thread_names[] = {
    [WORKER_DISK] = "replfsd-disk", [WORKER_CPU] = "replfsd-cpu"};

/* NULL once the workers stop. */
static struct link *await_job(struct thread *thread)
{
    struct workers *workers = thread->workers;

    pthread_mutex_lock(&workers->lock);
    while (thread->waiting.count == 0 && !workers->stopping)
        pthread_cond_wait(&thread->has_work, &workers->lock);
    struct link *link = list_pop(&thread->waiting);
    pthread_mutex_unlock(&workers->lock);
    return link;
}

static void *run_jobs(void *context)
{
    struct thread *thread = context;
    struct workers *workers = thread->workers;

    for (struct link *link = await_job(thread); link != NULL; link = await_job(thread)) {
        struct job *job = CONTAINER_OF(link, struct job, link);
        job->run(job);
        pthread_mutex_lock(&workers->lock);
        list_append(&workers->finished, link);
        const bool first = workers->finished.count == 1;
        pthread_mutex_unlock(&workers->lock);
        if (first) {
            eventfd_write(workers->wake_fd, 1);
            pthread_cond_signal(&workers->has_finished);
        }
    }
    return NULL;
}

/* Returns how many more had finished. */
static size_t complete_next(struct workers *workers, bool wait)
{
    pthread_mutex_lock(&workers->lock);
    while (wait && workers->finished.count == 0)
        pthread_cond_wait(&workers->has_finished, &workers->lock);
    struct link *link = list_pop(&workers->finished);
    const size_t more = workers->finished.count;
    pthread_mutex_unlock(&workers->lock);
    if (link != NULL) {
        struct job *job = CONTAINER_OF(link, struct job, link);
        workers->completed++;
        job->done(job);
    }
    return more;
}

static void on_wake(UNUSED evutil_socket_t fd, UNUSED short what, void *context)
{
    struct workers *workers = context;
    size_t more = complete_next(workers, false);

    /* Jobs that finish meanwhile wait a turn, so that a chain of them cannot starve the sockets. */
    for (size_t left = more; left > 0; left--)
        more = complete_next(workers, false);
    if (more > 0)
        eventfd_write(workers->wake_fd, 1);
}

int workers_start(struct workers **out, struct event_base *base, struct error *err)
{
    struct workers *workers = allocate(sizeof *workers);

    pthread_mutex_init(&workers->lock, NULL);
    pthread_cond_init(&workers->has_finished, NULL);
    workers->wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    int code = workers->wake_fd < 0 ? errno : 0;
    /* Edge-triggered, so that the counter never has to be read. */
    workers->wake = must_exist(
        event_new(base, workers->wake_fd, EV_READ | EV_ET | EV_PERSIST, on_wake, workers));
    for (size_t i = 0; code == 0 && i < WORKER_COUNT; i++) {
        struct thread *thread = &workers->threads[i];
        thread->workers = workers;
        pthread_cond_init(&thread->has_work, NULL);
        code = pthread_create(&thread->id, NULL, run_jobs, thread);
        thread->started = code == 0;
        if (thread->started)
            pthread_setname_np(thread->id, thread_names[i]);
    }
    if (code != 0) {
        workers_stop(workers);
        return error_set(err, code, "cannot start the worker threads: %s", strerror(code));
    }
    event_add(workers->wake, NULL);
    *out = workers;
    return 0;
}

void workers_stop(struct workers *workers)
{
    pthread_mutex_lock(&workers->lock);
    workers->stopping = true;
    pthread_mutex_unlock(&workers->lock);
    for (size_t i = 0; i < WORKER_COUNT && workers->threads[i].started; i++) {
        pthread_cond_signal(&workers->threads[i].has_work);
        pthread_join(workers->threads[i].id, NULL);
    }
    event_free(workers->wake);
    if (workers->wake_fd >= 0)
        close(workers->wake_fd);
    free(workers);
}

void workers_submit(struct workers *workers, enum worker worker, struct job *job)
{
    workers->submitted++;
    pthread_mutex_lock(&workers->lock);
    list_append(&workers->threads[worker].waiting, &job->link);
    pthread_mutex_unlock(&workers->lock);
    pthread_cond_signal(&workers->threads[worker].has_work);
}

bool workers_finish_one(struct workers *workers)
{
    if (workers->completed == workers->submitted)
        return false;
    complete_next(workers, true);
    return true;
}
