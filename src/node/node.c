#include "src/node/node.h"

#include "src/cluster/collection.h"
#include "src/cluster/net.h"
#include "src/cluster/registry.h"
#include "src/kv/kv.h"
#include "src/log/log.h"
#include "src/node/recovery.h"
#include "src/queue/queue.h"
#include "src/store/store.h"
#include "src/sync/gossip.h"
#include "src/util/wait_group.h"

#include <string.h>

/* Each may use those before it while it opens. */
static const struct service *const services[] = {
    &net_service,
    &gossip_service,
    &registry_service,
    &cluster_service,
    &collections_service,
    &logs_service,
    &kv_service,
    &queues_service,
    /* Last: it calls on all the others. */
    &recovery_service,
};

const struct service *node_service(size_t index)
{
    return index < COUNT_OF(services) ? services[index] : NULL;
}

struct node_config node_config_default(void)
{
    return (struct node_config){
        .heartbeat_ms = 500,
        .suspect_after_ms = 3000,
        .dead_after_ms = 30000,
        .replace_after_ms = 600000,
        .ack_timeout_ms = 5000,
        .reconcile = RECONCILE_GRAPH,
    };
}

static void stop_services(struct node *node, size_t count)
{
    node->closing = true;
    while (count-- > 0) {
        if (services[count]->stop != NULL)
            services[count]->stop(node);
    }
    node->env->drain(node->env);
}

static void close_services(struct node *node, size_t count)
{
    while (count-- > 0)
        services[count]->close(node);
    explicit_bzero(&node->seed, sizeof node->seed);
    free(node);
}

static int open_services(struct node **out, struct env *env, const struct node_config *config,
                         const struct secret *seed, struct store *local, struct store *data,
                         struct error *err)
{
    struct node *node = allocate(sizeof *node);
    struct signer *signer = signer_new(seed);

    *node = (struct node){
        .env = env,
        .config = *config,
        .seed = *seed,
        .id = signer_public_key(signer),
        .local = local,
        .data = data,
    };
    signer_free(signer);
    for (size_t i = 0; i < COUNT_OF(services); i++) {
        const int code = services[i]->open(node, err);
        if (code != 0) {
            stop_services(node, i);
            close_services(node, i);
            return code;
        }
    }
    *out = node;
    return 0;
}

int node_open(struct node **out, struct env *env, const struct node_config *config,
              const struct secret *seed, struct store *local, struct store *data, struct error *err)
{
    int code = open_services(out, env, config, seed, local, data, err);

    /* Loading may be the first to come upon damage, in either store. */
    for (int tries = 0;
         code != 0 && tries < 2 && (store_replace_ruined(local) || store_replace_ruined(data));
         tries++)
        code = open_services(out, env, config, seed, local, data, err);
    return code;
}

void node_flush(struct node *node, struct completion completion)
{
    struct wait_group *group = wait_group_new(completion);

    for (size_t i = 0; i < COUNT_OF(services); i++) {
        if (services[i]->flush != NULL)
            services[i]->flush(node, wait_group_share(group));
    }
    wait_group_end(group, NULL);
}

uint64_t node_to_hand_over(struct node *node)
{
    uint64_t total = 0;

    for (size_t i = 0; i < COUNT_OF(services); i++) {
        if (services[i]->to_hand_over != NULL)
            total += services[i]->to_hand_over(node);
    }
    return total;
}

void node_stop(struct node *node)
{
    stop_services(node, node->closing ? 0 : COUNT_OF(services));
}

void node_close(struct node *node)
{
    node_stop(node);
    close_services(node, COUNT_OF(services));
}
