/* Every verb. Each is defined in the file of its first word, and listed in main.c. */
#pragma once

#include "src/cli/command.h"

extern const struct verb verb_mount, verb_unmount, verb_start, verb_stop, verb_status, verb_peers,
    verb_invite, verb_join, verb_leave, verb_remove, verb_create, verb_set, verb_destroy, verb_sync,
    verb_checkpoint, verb_merge, verb_graph, verb_verify, verb_export, verb_import, verb_key_export,
    verb_key_import, verb_where, verb_token_create, verb_token_revoke, verb_token_list,
    verb_forward;
