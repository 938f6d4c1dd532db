/* What the drivers share. */
#ifndef DRIVER_H
#define DRIVER_H

#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { RUNS = 6 }; /* of a loop, whose memory is fresh only in the first */

static inline double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static inline void *allocate(size_t bytes)
{
    void *memory = malloc(bytes);
    if (!memory) {
        fprintf(stderr, "cannot allocate %zu bytes: take fewer steps\n", bytes);
        exit(EXIT_FAILURE);
    }
    return memory;
}

/* A line for each run, which benchmarks/compiled.py reads. */
static inline void report(double seconds, double objective, const double *grad, int size,
                          int iterations)
{
    printf("{\"seconds\": %.9f, \"objective\": %.17g, \"grad\": [", seconds, objective);
    for (int i = 0; i < size; i++) printf("%s%.17g", i ? ", " : "", grad[i]);
    printf("], \"iterations\": %d}\n", iterations);
}

#endif
