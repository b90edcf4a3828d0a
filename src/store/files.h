/* The files of a database, and setting those of a ruined one aside. */
#pragma once

#include "src/util/error.h"

#include <limits.h>
#include <stdbool.h>

#define WAL_SUFFIX "-wal"
#define MARK_SUFFIX "-mark"
#define PENDING_SUFFIX "-pending" /* Exists until a ruin has been salvaged. */
#define REBUILT_SUFFIX "-rebuilt" /* A ruin's readable rows, while it is salvaged. */

enum {
    SUFFIX_SIZE_MAX = 48
};

struct file_name {
    char text[PATH_MAX];
};

/* `path` is shorter than PATH_MAX - SUFFIX_SIZE_MAX. */
struct file_name file_name(const char *path, const char *suffix);
bool file_exists(const char *path, const char *suffix);
/* Creates the file, empty and with mode 0600, unless it exists. */
int file_touch(const char *path, const char *suffix, struct error *err);
/* Fsyncs the directory that `path` is in. */
int file_sync_directory(const char *path, struct error *err);

/* Deletes a temporary database, with its WAL and mark. */
void files_remove(const char *path);

/* Renames the database at `path`, which is closed, to the first free PATH.ruined-N, and marks that
 * as pending. */
int ruin_set_aside(const char *path, struct file_name *ruin, struct error *err);
/* Completes a ruin_set_aside that a crash cut short, if there is one. */
int ruin_resume(const char *path, struct error *err);
/* Finds the first ruin of `path` that is pending, or with `any` the first of all. */
bool ruin_find(const char *path, bool any, struct file_name *ruin);
/* Marks it as salvaged. */
void ruin_settle(const char *ruin);
