/* What the two drivers share. */
#ifndef DRIVER_H
#define DRIVER_H

#include <stdio.h>
#include <stdlib.h>
#include <time.h>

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

/* The last line of output, which benchmarks/compiled.py reads. */
static inline void report(double seconds, double objective, double grad, int iterations)
{
    printf("{\"seconds\": %.9f, \"objective\": %.17g, \"grad\": %.17g, \"iterations\": %d}\n",
           seconds, objective, grad, iterations);
}

#endif
