/* Writing and reading the log called "log" in a scenario. A failure fails the test. */
#pragma once

#include "src/log/append.h"
#include "src/log/follow.h"
#include "tests/sim/cluster_checks.h"
#include "tests/sim/logs.h"

#define YEAR_NS (INT64_C(365) * 86400 * NS_PER_SECOND)

struct reading {
    struct log *log;
    const char *name;
    struct buffer bytes;
    struct follower *follower;
    struct branch branch;
};

void create(struct sim_node *node, const char *setting);
void set(struct sim_node *node, const char *setting);
int try_post(struct sim_node *node, const char *path, const char *body, struct posted *out);
/* By line, if the body has a line end. */
struct posted post(struct sim_node *node, const char *path, const char *body);
void checkpoint(struct sim_node *node, const char *name, const char *at);
int read_file(void *context, struct need *need, struct error *err);
int read_holes(void *context, struct need *need, struct error *err);
void assert_read(struct sim_node *node, int (*read)(void *, struct need *, struct error *),
                 const char *name, const char *expected, int code);
void assert_stream(struct sim_node *node, const char *expected);
struct reading follow(struct sim_node *node);
/* All that the follower has been given, after two more seconds. */
const char *followed(struct sim *sim, struct reading *reading);
void unfollow(struct reading *reading);
struct branch side_branch(struct sim_node *node);
void delete_batch(struct sim_node *node, uint64_t height);
/* The log's entry in `replfs status`, which the caller releases. */
json_t *status_of(struct sim_node *node);
uint64_t count_in(const json_t *object, const char *key);
