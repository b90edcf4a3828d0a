/* What a mount is asked to be: the options of `replfs mount -o` and of an fstab line. */
#pragma once

#include "src/config/handover.h"

struct mount_request {
    struct handover handover;
    bool allow_other;
    struct buffer flags; /* For the kernel, each with a comma before it. The caller frees it. */
};

/* Applies options with commas between them. With `sloppy` it passes over those that it does not
 * know; otherwise they fail with ERROR_USAGE. */
int mount_options_apply(struct mount_request *request, const char *options, bool sloppy,
                        struct error *err);
int mount_options_set_log(struct mount_request *request, struct slice name, struct error *err);
