/* An explicit step of u' = k Lap(u + b u^3) + q s(x) - c u on an n x n plate whose edge is held
 * fixed, and its adjoint. The parameters are p = (k, b, q); h is dt / dx^2. */

void step(int n, double h, double heat, double loss, const double *p, const double *restrict s,
          const double *restrict u, double *restrict w, double *restrict next)
{
    const double k = p[0] * h, b = p[1], q = p[2] * heat;
    for (int i = 0; i < n * n; i++) {
        w[i] = u[i] + b * u[i] * u[i] * u[i];
        next[i] = u[i];
    }
    for (int row = 1; row < n - 1; row++)
        for (int i = row * n + 1; i < (row + 1) * n - 1; i++)
            next[i] += k * (w[i - 1] + w[i + 1] + w[i - n] + w[i + n] - 4 * w[i]) + q * s[i]
                       - loss * u[i];
}

/* `inner` has (n + 2) n entries, of which those outside the plate's interior stay zero. */
void step_adjoint(int n, double h, double heat, double loss, const double *p,
                  const double *restrict s, const double *restrict u, double *restrict inner,
                  double *restrict bar, double *restrict p_bar)
{
    const double k = p[0] * h, b = p[1];
    double *m = inner + n, by_k = 0, by_b = 0, by_q = 0;
    for (int row = 1; row < n - 1; row++)
        for (int i = row * n + 1; i < (row + 1) * n - 1; i++)
            m[i] = bar[i];
#pragma omp simd reduction(+ : by_k, by_b, by_q)
    for (int i = 0; i < n * n; i++) {
        const double lap = m[i - 1] + m[i + 1] + m[i - n] + m[i + n] - 4 * m[i];
        const double cube = u[i] * u[i] * u[i];
        bar[i] += k * lap * (1 + 3 * b * u[i] * u[i]) - loss * m[i];
        by_k += lap * (u[i] + b * cube);
        by_b += lap * cube;
        by_q += m[i] * s[i];
    }
    p_bar[0] = h * by_k;
    p_bar[1] = k * by_b;
    p_bar[2] = heat * by_q;
}
