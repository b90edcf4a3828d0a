#include "src/queue/contact.h"

#include "src/queue/catch_up.h"

enum {
    SHUN_MS = 2000
};

struct contact *contact_of(struct queues *queues, struct peer *peer)
{
    struct contact *contact = map_get(&queues->contacts, KEY_OF(peer->index));

    if (contact == NULL) {
        contact = allocate(sizeof *contact);
        *contact = (struct contact){
            .queues = queues, .peer = peer, .doubted = true, .due = true, .ask_back = true};
        map_put(&queues->contacts, KEY_OF(peer->index), contact);
    }
    return contact;
}

void contact_doubt(struct contact *contact)
{
    contact->doubted = true;
    contact->doubted_at = ++contact->queues->events;
    contact->retry_ms = 0;
    catch_up_both_ways(contact);
}

void contact_shun(struct contact *contact)
{
    contact->shunned_until_ms = env_now_ms(contact->queues->node->env) + SHUN_MS;
}

bool contact_shunned(const struct contact *contact)
{
    return env_now_ms(contact->queues->node->env) < contact->shunned_until_ms;
}
