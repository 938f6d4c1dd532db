// A forward run of steppers.conduction. A step is one pass, from one buffer into the other.

static void advance(long n, double dt, const double *restrict k, const double *restrict T,
                    double *restrict next) {
#define INFLOW(offset) ((k[m] + k[m + (offset)]) * (T[m + (offset)] - T[m]))
    for (long i = 1; i < n - 1; i++)
        for (long j = 1; j < n - 1; j++) {
            long row = (i * n + j) * n;
            for (long m = row + 1; m < row + n - 1; m++)
                next[m] = T[m] + 0.5 * dt * ((INFLOW(1) + INFLOW(-1)) + (INFLOW(n) + INFLOW(-n))
                                             + (INFLOW(n * n) + INFLOW(-n * n)));
        }
}

// Both buffers start as the initial state. The final one is in `even` if `steps` is even.
double conduction(long n, long steps, double dt, const double *k, double *even, double *odd) {
    for (long step = 0; step < steps; step++)
        advance(n, dt, k, step % 2 ? odd : even, step % 2 ? even : odd);
    double total = 0, *last = steps % 2 ? odd : even;
    for (long m = 0; m < n * n * n; m++) total += last[m] * last[m];
    return total;
}
