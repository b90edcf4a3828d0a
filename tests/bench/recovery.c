/* Prints, for each trial, how many heartbeats a simulated cluster takes to refill a wiped third. */
#include "tests/sim/recovery.h"
#include "src/util/units.h"

#include <stdio.h>

enum {
    RECORD_SIZE = 3000,
    TRIALS_MAX = 100,
};

int main(int argc, char **argv)
{
    double heartbeats[TRIALS_MAX];
    uint64_t nodes;
    uint64_t records;
    uint64_t trials;

    if (argc != 4 || parse_number(argv[1], 3, MEMBERS_MAX, &nodes, NULL) != 0 ||
        parse_number(argv[2], 1, 2000, &records, NULL) != 0 ||
        parse_number(argv[3], 1, TRIALS_MAX, &trials, NULL) != 0) {
        fputs("usage: recovery NODES RECORDS TRIALS\n", stderr);
        return 2;
    }
    struct sim *sim = sim_new(1);
    recovery_measure(sim, nodes, records, RECORD_SIZE, heartbeats, trials);
    for (size_t i = 0; i < trials; i++)
        printf("%.2f\n", heartbeats[i]);
    sim_free(sim);
    return 0;
}
