#include "src/util/wait_group.h"

#include "src/util/memory.h"

struct wait_group {
    struct completion completion;
    size_t shares;
    struct error err;
};

struct wait_group *wait_group_new(struct completion completion)
{
    struct wait_group *group = allocate(sizeof *group);

    group->completion = completion;
    group->shares = 1;
    return group;
}

void wait_group_end(struct wait_group *group, const struct error *err)
{
    if (err != NULL && group->err.code == 0)
        group->err = *err;
    if (--group->shares > 0)
        return;
    complete(group->completion, group->err.code != 0 ? &group->err : NULL);
    free(group);
}

static void end_share(void *context, const struct error *err)
{
    wait_group_end(context, err);
}

struct completion wait_group_share(struct wait_group *group)
{
    group->shares++;
    return (struct completion){end_share, group};
}
