/* Joining and leaving the cluster. */
#pragma once

#include "src/cluster/cluster.h"

/* Appends a one-use token to `token` and completes once the invitation is on disk.
 * Fails with EDESTADDRREQ on a node that does not listen. */
void membership_invite(struct node *node, uint64_t valid_ms, struct buffer *token,
                       struct completion completion);

/* Joins with a token as pasted, white space and all. Completes once both nodes have it on disk. */
void membership_join(struct node *node, const char *token, struct completion completion);

/* Appends this node's entry for the list of members. */
void membership_introduce(struct node *node, struct buffer *entries);
/* Takes in any number of such entries, with no invitation. Completes once they are on disk. */
void membership_admit(struct node *node, struct slice entries, struct completion completion);

/* Starts or continues leaving: gives up this node's share and, once node_to_hand_over is 0, tells
 * the others. It is over when cluster_self is STANDING_GONE. It goes on after a restart.
 * Completes once the intent is on disk. */
void membership_leave(struct node *node, struct completion completion);

/* Puts other settings in force, and tells the members of a new name or address. */
void membership_reconfigure(struct node *node, const struct node_config *config);

/* Expels the member with this name, or with this id or the start of it in hex. */
void membership_remove(struct node *node, const char *name, struct completion completion);

/* Tells the usable peers that this node stops: away for `back_in_ms`, or with 0, terminated.
 * Completes within a second. */
void membership_goodbye(struct node *node, uint64_t back_in_ms, struct completion completion);

/* An array with an object for each member: name, id, address, state, rtt_us, self, and so on. */
json_t *membership_report(struct node *node);
/* Adds a sentence to the array for each thing wrong, such as a silent peer or a cloned node. */
void membership_warnings(struct node *node, json_t *warnings);
