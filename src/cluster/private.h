/* The cluster's insides, for the files of src/cluster/ alone. */
#pragma once

#include "src/cluster/net.h"
#include "src/cluster/registry.h"
#include "src/util/map.h"

/* Up to this size every timer holds as set. Past it, idle nodes check on each other less often. */
enum {
    SMALL_CLUSTER_SIZE = 16
};

struct peer_watch {
    struct peer peer;
    struct cluster *cluster;

    /* From the registry. */
    char *chosen_name;
    bool cloned;
    bool unannounced; /* Its entries changed and the observers have yet to hear. */

    /* Liveness. A time of 0 is none. */
    bool failed;       /* A call failed, and none has been answered since. */
    bool refuses_self; /* That failure was its saying that it does not know this node. */
    bool expels_self;
    bool announced_usable;
    bool replaced; /* Terminated for replace-after. */
    uint8_t announced_state;
    uint8_t probes; /* In flight. */
    uint64_t heard_us;
    uint64_t answered_us;
    uint64_t failed_us;
    uint64_t doubted_us; /* The first probe or failed call since it was last heard. */
    uint64_t probed_us;
    uint64_t greet_us; /* After a start in a large cluster, no probe is due before this. */
    uint64_t terminated_us;
    uint64_t goodbye_us;
    uint64_t goodbye_run;
    uint64_t back_us;
    uint64_t rtt_window_us; /* When the present window of samples began, and its least. */
    uint64_t rtt_least_us;

    uint32_t polls;      /* That this node, which only dials out, keeps open there. */
    struct relay *relay; /* Once a peer that only dials out has polled. */
};

struct cluster {
    struct node *node;
    struct peer *self;
    uint64_t run; /* Random; tells this process from every other with its key. */

    struct map by_id; /* To struct peer, the gone ones too. */
    struct peer_set members;
    struct peer_set unannounced;
    struct list observers;
    uint64_t ring_version;

    struct timer tick;
    uint64_t ticked_us;

    struct timer claim_timer;
    bool claim_due; /* The entry of this node should be by this process. */
    bool claiming;  /* A write of it is under way. */
    bool cloned;

    bool joining;
    struct map invitations; /* The hash of a secret to struct invitation. */

    struct timer leave_timer;
    bool handed_over; /* At the last check. */
    bool retiring;    /* The entry that says that this node is gone is on its way to disk. */
};

/* member_entry.c: a member's entries in the registry. */

#define MEMBER_PREFIX "member/"

/* What a node says of itself. */
struct member_entry {
    char name[NODE_NAME_SIZE_MAX + 1];
    char address[ADDRESS_SIZE_MAX + 1];
    bool keep_all;
    bool cloned;
    uint64_t run;
    uint64_t replaces_run; /* That of the entry which this one was written over. */
};

struct member_key {
    uint8_t bytes[sizeof MEMBER_PREFIX - 1 + KEY_SIZE + 1];
};

/* The key for STANDING_MEMBER holds a member_entry. The other two say all by existing, so no later
 * write can undo them. */
struct member_key member_key(const struct public_key *id, enum standing standing);
bool member_key_parse(struct slice key, struct public_key *id, enum standing *standing);
void member_entry_encode(const struct member_entry *entry, struct buffer *out);
bool member_entry_decode(struct member_entry *entry, struct slice value);
/* HOST:PORT holds nothing that could change the meaning of a URL. */
bool address_valid(struct slice address);

/* members.c */

/* For a peer that is not in the set. */
void peer_set_append(struct peer_set *set, struct peer *peer);
/* Tells the observers. */
void cluster_announce(struct cluster *cluster, struct peer *peer);
void cluster_set_standing(struct cluster *cluster, const struct peer *peer, enum standing standing,
                          struct completion completion);

/* identity.c: keeps this node's own entry true, and notices a clone. */

void identity_open(struct cluster *cluster);
void identity_check(struct cluster *cluster);

/* liveness.c: the states of peers. */

struct call;

void liveness_open(struct cluster *cluster);
/* A peer is new, or has another address or standing. */
void liveness_reconsider(struct peer *peer);
void liveness_requested(struct peer *peer);
/* A call has ended. `answered` is also set for a refusal. */
void liveness_called(const struct call *call, bool answered, const struct error *err);
/* The process `run` of a peer stops; a `back_in_ms` of 0 is for good. */
void liveness_goodbye(struct peer *peer, uint64_t run, uint64_t back_in_ms);
/* How many times less often than in a small cluster quiet peers are probed. */
uint64_t liveness_stretch(const struct cluster *cluster);

/* net.c */

#define JOIN_ROUTE "join"
#define POLL_ROUTE "relay-poll"

/* What net_call passes to the environment or the relay. */
struct call {
    struct outgoing outgoing;
    struct node *node;
    struct peer *peer;
    struct buffer body;
    uint64_t started_us;
    net_answered *answered;
    void *context;
    char address[];
};

/* relay.c: calls to a peer that only dials out, which fetches them by polling. */

void relay_open(struct cluster *cluster);
/* As the environment's `send`. Fails at once if too much waits for the peer. */
int relay_send(struct peer *peer, struct outgoing *outgoing, struct error *err);
/* Fails the peer's calls and refuses its polls. */
void relay_drop(struct peer *peer, const struct error *err);

/* relay_poll.c: the other end. */

#define REPLY_ROUTE "relay-reply"

enum {
    POLL_HOLD_MS_MAX = 20000
};

/* On a node that only dials out, opens a poll to a usable peer: if none is open, or with `afresh`
 * because the one that is may be dead. */
void relay_poll(struct peer *peer, bool afresh);

/* invitation.c */

int invitations_open(struct cluster *cluster, struct error *err);

/* leave.c */

void leave_open(struct cluster *cluster);
/* Carries on leaving, if this node is. */
void leave_resume(struct cluster *cluster);
/* Records that this node is gone: it has handed over, or a peer has said so. */
void leave_retire(struct cluster *cluster);
