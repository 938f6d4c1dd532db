// The gradient of steppers.seismic, with an adjoint written by hand and about 2√N stored fields.
// A step is one pass over the grid, and its adjoint is two. The outer two cells stay zero.
#include <stdlib.h>
#include <string.h>

static inline double laplacian(const double *u, long n) {
    return -5 * u[0] + 4.0 / 3 * (u[-1] + u[1] + u[-n] + u[n])
           - 1.0 / 12 * (u[-2] + u[2] + u[-2 * n] + u[2 * n]);
}

static void advance(long n, const double *restrict c, const double *restrict damp, double source,
                    const double *restrict before, const double *restrict now,
                    double *restrict after) {
    for (long row = 2 * n; row < (n - 2) * n; row += n)
        for (long k = row + 2; k < row + n - 2; k++)
            after[k] = damp[k] * (2 * now[k] - before[k] + c[k] * c[k] * laplacian(now + k, n));
    after[4 * n + n / 2] += source;
}

// This adds to the bar of `now`, and turns the bar of the step's result into that of `before`.
static void retreat(long n, const double *restrict c, const double *restrict damp,
                    const double *restrict now, double *restrict after_bar,
                    double *restrict now_bar, double *restrict laplacian_bar,
                    double *restrict c_bar) {
    for (long row = 2 * n; row < (n - 2) * n; row += n)
        for (long k = row + 2; k < row + n - 2; k++) {
            double damped = damp[k] * after_bar[k];
            after_bar[k] = -damped;
            now_bar[k] += 2 * damped;
            laplacian_bar[k] = c[k] * c[k] * damped;
            c_bar[k] += 2 * c[k] * damped * laplacian(now + k, n);
        }
    for (long row = 2 * n; row < (n - 2) * n; row += n)
        for (long k = row + 2; k < row + n - 2; k++) now_bar[k] += laplacian(laplacian_bar + k, n);
}

// Returns J, and adds its gradient to `c_bar`. `window` is the number of steps between checkpoints.
double seismic(long n, long steps, long window, const double *c, const double *damp,
               const double *source, double *c_bar) {
    long cells = n * n, windows = (steps + window - 1) / window;
    size_t field = cells * sizeof(double);
    double *checkpoints = malloc(2 * windows * field), *fields = calloc(window + 2, field);
    double *bars = calloc(3, field), total = 0;
    if (!checkpoints || !fields || !bars) abort();

    double *before = fields, *now = fields + cells, *after = fields + 2 * cells;
    for (long step = 0; step < steps; step++) {
        if (step % window == 0) {
            double *checkpoint = checkpoints + step / window * 2 * cells;
            memcpy(checkpoint, before, field);
            memcpy(checkpoint + cells, now, field);
        }
        advance(n, c, damp, source[step], before, now, after);
        for (long j = 2; j < n - 2; j++) total += after[3 * n + j] * after[3 * n + j];
        double *spare = before;
        before = now, now = after, after = spare;
    }

    double *after_bar = bars, *now_bar = bars + cells;
    for (long first = (windows - 1) * window; first >= 0; first -= window) {
        long end = first + window < steps ? first + window : steps;
        memcpy(fields, checkpoints + first / window * 2 * cells, 2 * field);
        now = fields + cells;
        for (long step = first; step < end; step++, now += cells)
            advance(n, c, damp, source[step], now - cells, now, now + cells);
        for (long step = end; step > first; step--, now -= cells) {
            for (long j = 2; j < n - 2; j++) after_bar[3 * n + j] += 2 * now[3 * n + j];
            retreat(n, c, damp, now - cells, after_bar, now_bar, bars + 2 * cells, c_bar);
            double *before_bar = after_bar;
            after_bar = now_bar, now_bar = before_bar;
        }
    }
    free(checkpoints), free(fields), free(bars);
    return total;
}
