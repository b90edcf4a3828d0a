/* How the registry reaches other nodes: offered at once, and reconciled by gossip. */
#include "src/cluster/registry_private.h"

#include "src/cluster/net.h"
#include "src/sync/gossip.h"

#define OFFER_ROUTE "registry-offer"

enum {
    OFFER_WAIT_MS = 1000
};

void registry_offer(struct node *node, struct slice entries, struct completion completion)
{
    net_tell_all(node, OFFER_ROUTE, entries, OFFER_WAIT_MS, completion);
}

static void on_offer(void *context, struct request *request)
{
    const struct registry *registry = context;

    registry_merge(registry->node, request->body, request_completion(request));
}

static void summarize(void *context, struct peer *peer UNUSED, struct range range,
                      struct summary parts[RANGE_PARTS])
{
    const struct registry *registry = context;

    if (range.bits == 0) {
        for (size_t i = 0; i < RANGE_PARTS; i++) {
            parts[i].count += registry->summaries[i].count;
            parts[i].fingerprint += registry->summaries[i].fingerprint;
        }
        return;
    }
    list_each (at, &registry->parts[range_part((struct range){0}, range.first)]) {
        const struct held_entry *held = CONTAINER_OF(at, struct held_entry, link);
        if (range_has(range, held->position)) {
            struct summary *part = &parts[range_part(range, held->position)];
            part->count++;
            part->fingerprint += held->digest;
        }
    }
}

static void list(void *context, struct exchange *exchange, struct range range)
{
    const struct registry *registry = context;
    const size_t last = range_part((struct range){0}, range_last(range));
    struct buffer item = {0};

    for (size_t part = range_part((struct range){0}, range.first); part <= last; part++) {
        list_each (at, &registry->parts[part]) {
            const struct held_entry *held = CONTAINER_OF(at, struct held_entry, link);
            if (!range_has(range, held->position))
                continue;
            item.size = 0;
            buffer_put_sized(&item, held->entry.key);
            buffer_put_varint(&item, held->entry.version);
            buffer_put_u64(&item, held->digest);
            exchange_item(exchange, buffer_slice(&item));
        }
    }
    buffer_free(&item);
}

static void learn(void *context, struct exchange *exchange, struct slice item)
{
    const struct registry *registry = context;
    struct reader reader = reader_of(item);
    const struct slice key = read_sized(&reader, REGISTRY_KEY_SIZE_MAX);
    const uint64_t version = read_varint(&reader);
    const uint64_t digest = read_u64(&reader);

    if (reader.failed) {
        exchange_fail(exchange, &(struct error){EBADMSG, "an item of the registry is malformed"});
        return;
    }
    const struct held_entry *held = map_get(&registry->entries, key);
    if (held == NULL || version > held->entry.version ||
        (version == held->entry.version && digest != held->digest))
        exchange_want(exchange, key);
}

static void serve(void *context, struct exchange *exchange, struct slice want)
{
    const struct registry *registry = context;
    const struct registry_entry *entry = registry_get(registry->node, want);
    struct buffer encoded = {0};

    if (entry == NULL || exchange_room(exchange) == 0)
        return;
    registry_encode(entry, &encoded);
    exchange_give(exchange, buffer_slice(&encoded));
    buffer_free(&encoded);
}

static void accept(void *context, struct peer *peer UNUSED, struct slice data,
                   struct completion completion)
{
    const struct registry *registry = context;

    registry_merge(registry->node, data, completion);
}

static void agreed(void *context, struct peer *peer UNUSED)
{
    struct registry *registry = context;

    registry->shared = true;
}

void registry_spread_open(struct registry *registry)
{
    registry->topic = (struct topic){
        .id = TOPIC_REGISTRY,
        .name = "members and settings",
        .context = registry,
        .summarize = summarize,
        .list = list,
        .learn = learn,
        .serve = serve,
        .accept = accept,
        .agreed = agreed,
    };
    gossip_register(registry->node, &registry->topic);
    net_handle(registry->node, OFFER_ROUTE, on_offer, registry);
}
