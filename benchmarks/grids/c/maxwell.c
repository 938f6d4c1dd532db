// A forward run of steppers.maxwell, in place. A step is one sweep, which takes all three fields
// of a row while that row is in the cache. `factor` is the Courant number over the permittivity.
double maxwell(long n, long steps, double courant, const double *restrict factor,
               const double *restrict source, double *restrict ez, double *restrict hx,
               double *restrict hy) {
    double total = 0;
    for (long step = 0; step < steps; step++) {
        for (long i = 0; i < n; i++) {
            double *e = ez + i * n, *x = hx + i * (n - 1), *y = hy + i * n;
            for (long j = 0; j < n - 1; j++) x[j] -= courant * (e[j + 1] - e[j]);
            if (i == n - 1) break;
            for (long j = 0; j < n; j++) y[j] += courant * (e[j + n] - e[j]);
            if (i == 0) continue;
            for (long j = 1; j < n - 1; j++)
                e[j] += factor[i * n + j] * ((y[j] - y[j - n]) - (x[j] - x[j - 1]));
        }
        ez[n / 2 * n + n / 2] += source[step];
        const double *line = ez + 5 * n / 8 * n;
        for (long j = 0; j < n; j++) total += line[j] * line[j];
    }
    return total;
}
