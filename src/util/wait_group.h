/* Waiting for several things: completes once all have ended, with the first error. */
#pragma once

#include "src/util/error.h"

struct wait_group;

/* The group starts with one share, which the caller ends once it has started everything. */
struct wait_group *wait_group_new(struct completion completion);
/* Adds a share, and returns a completion that ends it. */
struct completion wait_group_share(struct wait_group *group);
/* Ends a share. After the last, the group is freed. */
void wait_group_end(struct wait_group *group, const struct error *err);
