/* A node's settings: the keys of STORE/replfs.conf, which are also the flags of replfsd and of
 * `replfs start`. Names ignore letter case and take _ for -. */
#pragma once

#include "src/node/node.h"

#include <limits.h>

struct settings {
    struct node_config node;           /* settings_finish fills in `address`. */
    char listen[ADDRESS_SIZE_MAX + 1]; /* These three are HOST:PORT, or empty for none. */
    char advertise[ADDRESS_SIZE_MAX + 1];
    char api_listen[ADDRESS_SIZE_MAX + 1];
    char api_cert[PATH_MAX]; /* PEM files; empty for STORE/api.crt and its key. */
    char api_key[PATH_MAX];
    enum level log_level;
    bool syslog; /* In the background. */
};

struct setting {
    const char *name;
    const char *placeholder; /* Such as HOST:PORT. NULL for a switch, whose value is optional. */
    const char *help;
};

/* The settings by position, for usage texts and flags; NULL past the last. */
const struct setting *setting_at(size_t index);
/* NULL if there is none of that name. */
const struct setting *setting_find(const char *name);

/* The defaults, with the host's name. */
void settings_init(struct settings *settings);
/* Fails with EINVAL for an unknown name or a bad value. An empty value restores the default. */
int settings_set(struct settings *settings, const char *name, const char *value, struct error *err);
/* Appends the value as settings_set would take it. */
void settings_format(const struct settings *settings, const struct setting *setting,
                     struct buffer *out);
/* Every setting, as strings by name that are escaped as by json_name. */
json_t *settings_json(const struct settings *settings);
/* Applies such an object. */
int settings_set_json(struct settings *settings, json_t *values, struct error *err);
/* Checks that the settings fit together, and works out the address that peers are given. */
int settings_finish(struct settings *settings, struct error *err);

/* Applies the text of a settings file. Errors begin with `file_name` and the line. */
int settings_parse(struct settings *settings, struct slice text, const char *file_name,
                   struct error *err);
/* Applies STORE/replfs.conf, if there is one. */
int settings_load(struct settings *settings, const char *store, struct error *err);

struct setting_change {
    const struct setting *setting;
    const char *value;
};

/* Writes `changes` into STORE/replfs.conf, atomically, and keeps its other lines and comments. */
int settings_save(const char *store, const struct setting_change *changes, size_t count,
                  struct error *err);
