/* A disk under the store that fails on demand and knows what a power cut would leave.
 * It takes the place of SQLite's own VFS, and acts on the files in one directory. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct fault_plan {
    uint64_t fail_at; /* The number of the operation that fails, from 1; 0 for none. */
    bool keep_failing;
    bool fail_syncs;         /* As on Linux, what a failed fsync did not write is never written. */
    uint64_t capacity_bytes; /* For all files together; 0 for no limit. */
    void (*before_change)(void); /* Called before each write, truncation and fsync. */

    uint64_t operations;
    uint64_t failures;
    uint64_t writes;
    uint64_t syncs;
};

extern struct fault_plan fault_plan;

/* Starts afresh on `directory`, which is empty. */
void fault_disk_start(const char *directory);
void fault_disk_stop(void);

/* Writes into `directory` what a power cut now might leave: each sector that was not fsynced is
 * old or new, by `seed`. With seed 0 all are old. */
void fault_disk_cut_power(const char *directory, unsigned seed);
/* The same for a killed process, after which the kernel's cache is whole. */
void fault_disk_kill(const char *directory);

/* Makes the `count`th allocation of SQLite from now fail; 0 for none. Returns whether the failure
 * asked for before took place. Call fault_memory_install first, before any use of SQLite. */
bool fault_memory_fail_at(uint64_t count);
void fault_memory_install(void);
