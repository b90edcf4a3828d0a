#include "src/util/env.h"

#include <stdarg.h>
#include <stdio.h>

void job_do_nothing(struct job *job UNUSED)
{
}

uint64_t env_now_ms(struct env *env)
{
    return env->now_us(env) / US_PER_MS;
}

uint64_t env_random_u64(struct env *env)
{
    uint64_t value;

    env->random(env, &value, sizeof value);
    return value;
}

uint64_t env_random_below(struct env *env, uint64_t bound)
{
    return env_random_u64(env) % bound;
}

void env_note(struct env *env, enum level level, const char *format, ...)
{
    char text[1024];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    env->note(env, level, text);
}

static bool fires_before(const struct timer *a, const struct timer *b)
{
    return a->due_us != b->due_us ? a->due_us < b->due_us : a->order < b->order;
}

static void heap_set(struct env *env, size_t index, struct timer *timer)
{
    env->timers[index] = timer;
    timer->slot = index + 1;
}

/* Puts `timer` where it belongs, starting from the free place at `index`. */
static void heap_settle(struct env *env, size_t index, struct timer *timer)
{
    while (index > 0 && fires_before(timer, env->timers[(index - 1) / 2])) {
        heap_set(env, index, env->timers[(index - 1) / 2]);
        index = (index - 1) / 2;
    }
    for (size_t child = index * 2 + 1; child < env->timer_count; child = index * 2 + 1) {
        if (child + 1 < env->timer_count &&
            fires_before(env->timers[child + 1], env->timers[child]))
            child++;
        if (!fires_before(env->timers[child], timer))
            break;
        heap_set(env, index, env->timers[child]);
        index = child;
    }
    heap_set(env, index, timer);
}

/* A wake-up that comes too early costs less than moving it for every stopped timer. */
static void ask_to_wake(struct env *env)
{
    if (env->timer_count > 0 && (env->wake_us == 0 || env->timers[0]->due_us < env->wake_us)) {
        env->wake_us = env->timers[0]->due_us;
        env->wake_at(env, env->wake_us);
    }
}

void timer_stop(struct env *env, struct timer *timer)
{
    if (!timer_running(timer))
        return;
    const size_t index = timer->slot - 1;
    struct timer *last = env->timers[--env->timer_count];
    timer->slot = 0;
    if (last != timer)
        heap_settle(env, index, last);
}

void timer_start(struct env *env, struct timer *timer, uint64_t delay_ms,
                 void (*fire)(void *context), void *context)
{
    timer_stop(env, timer);
    timer->fire = fire;
    timer->context = context;
    timer->due_us = env->now_us(env) + delay_ms * US_PER_MS;
    timer->order = env->timer_order++;
    env->timers = grow(env->timers, env->timer_count, sizeof(struct timer *));
    heap_settle(env, env->timer_count++, timer);
    ask_to_wake(env);
}

bool timer_running(const struct timer *timer)
{
    return timer->slot != 0;
}

void timers_fire(struct env *env)
{
    const uint64_t now_us = env->now_us(env);
    const uint64_t first_new = env->timer_order;

    /* Earlier than any timer, so that none started below asks for a wake-up of its own. */
    env->wake_us = 1;
    while (env->timer_count > 0 && env->timers[0]->due_us <= now_us &&
           env->timers[0]->order < first_new) {
        struct timer *timer = env->timers[0];
        timer_stop(env, timer);
        timer->fire(timer->context);
    }
    env->wake_us = 0;
    ask_to_wake(env);
}

void timers_free(struct env *env)
{
    free(env->timers);
    env->timers = NULL;
    env->timer_count = 0;
    env->wake_us = 0;
}
