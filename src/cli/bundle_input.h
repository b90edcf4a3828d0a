/* Reading a bundle from a file or standard input. */
#pragma once

#include "src/cli/client.h"

/* Gives all of `path`, or of standard input if that is NULL or "-", to `sink`, and shows progress
 * under the word `doing`. `size` gets the number of bytes. */
int bundle_input_read(const char *path, const char *doing, struct sink sink, uint64_t *size,
                      struct error *err);
