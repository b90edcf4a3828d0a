/* The reader of ruined databases. An input is the pages of one, whose checksums are made here. */
#include "tests/fuzz/fuzz.h"

#include "src/store/connection.h"
#include "src/store/page.h"
#include "src/store/remains.h"
#include "src/util/memory.h"

#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum {
    ROOTS_TRIED = 4
};

static bool run_ruin(struct slice input)
{
    const int fd = memfd_create("ruin", MFD_CLOEXEC);
    uint8_t page[PAGE_BYTES];
    char path[32];
    struct remains *remains = NULL;
    struct row row;
    size_t rows = 0;

    for (size_t index = 0; (index + 1) * PAGE_BYTES <= input.size; index++) {
        memcpy(page, input.data + index * PAGE_BYTES, PAGE_BYTES);
        store_u64(page + PAGE_USABLE_BYTES, page_checksum(page, index + 1));
        fuzz_require(write(fd, page, sizeof page) == PAGE_BYTES);
    }
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    fuzz_require(remains_open(&remains, path, NULL) == 0);
    for (uint32_t root = 1; root <= ROOTS_TRIED; root++)
        for (remains_seek(remains, root, root % 2 == 1); remains_next(remains, &row); rows++)
            fuzz_require(row.count <= ROW_COLUMNS_MAX);
    remains_close(remains);
    close(fd);
    return rows > 0;
}

static void seed_ruin(struct seeds *seeds)
{
    int reserved = PAGE_CHECKSUM_BYTES;
    struct sql *sql = NULL;
    sqlite3_int64 size = 0;

    fuzz_require(sql_open(&sql, NULL, NULL, NULL) == 0);
    sqlite3_file_control(sql_handle(sql), "main", SQLITE_FCNTL_RESERVE_BYTES, &reserved);
    fuzz_require(sql_script(sql,
                            "PRAGMA auto_vacuum = INCREMENTAL;"
                            "CREATE TABLE plain (a, b);"
                            "CREATE TABLE keyed (a PRIMARY KEY, b) WITHOUT ROWID;"
                            "INSERT INTO plain VALUES (-70000, zeroblob(3000)),"
                            " (NULL, zeroblob(7000));"
                            "INSERT INTO keyed VALUES ('key', 1)",
                            NULL) == 0);
    uint8_t *image = sqlite3_serialize(sql_handle(sql), "main", &size, 0);
    seeds->add(seeds, slice_of(image, (size_t)size));
    sqlite3_free(image);
    sql_close(sql);
}

const struct fuzz_target ruin_target = {"ruin", run_ruin, seed_ruin};
