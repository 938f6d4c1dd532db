// A forward run of steppers.boltzmann. A step is one pass, which collides each cell and pushes the
// results to its neighbours in the other buffer. A row has a spare cell at each end, so that the
// loop along it needs no test for the periodic boundary.

static const int CX[9] = {0, 1, 0, -1, 0, 1, -1, -1, 1}, CY[9] = {0, 0, 1, 0, -1, 1, 1, -1, -1};
static const int OPPOSITE[9] = {0, 3, 4, 1, 2, 7, 8, 5, 6};
static const double WEIGHT[9] = {4.0 / 9,  1.0 / 9,  1.0 / 9,  1.0 / 9, 1.0 / 9,
                                 1.0 / 36, 1.0 / 36, 1.0 / 36, 1.0 / 36};

static void advance(long nx, long ny, const double *restrict omega, const double *restrict solid,
                    const double *restrict from, double *restrict to) {
    long pitch = ny + 2, plane = nx * pitch;
    for (long x = 0; x < nx; x++) {
        double *rows[9];
        for (int q = 0; q < 9; q++) rows[q] = to + q * plane + (x + CX[q] + nx) % nx * pitch + 1;
#pragma GCC ivdep
        for (long y = 0; y < ny; y++) {
            double f[9];
            for (int q = 0; q < 9; q++) f[q] = from[q * plane + x * pitch + 1 + y];
            double east = f[1] + f[5] + f[8], west = f[3] + f[6] + f[7];
            double rho = f[0] + f[2] + f[4] + east + west, inverse = 1 / rho;
            double ux = (east - west) * inverse;
            double uy = (f[2] + f[5] + f[6] - (f[4] + f[7] + f[8])) * inverse;
            double cu[9] = {0, ux, uy, -ux, -uy, ux + uy, uy - ux, -(ux + uy), -(uy - ux)};
            double rest = 1 - 1.5 * (ux * ux + uy * uy);

            // The mask is 0 or 1, so these weights choose between collision and bounce-back.
            double bounced = solid[x * ny + y], relaxed = (1 - bounced) * omega[x * ny + y];
            double kept = 1 - bounced - relaxed;
#pragma GCC unroll 9
            for (int q = 0; q < 9; q++)
                rows[q][y + CY[q]] = kept * f[q] + bounced * f[OPPOSITE[q]]
                                     + relaxed * rho * WEIGHT[q] * (rest + cu[q] * (3 + 4.5 * cu[q]));
        }
        for (int q = 0; q < 9; q++) {
            if (CY[q] > 0) rows[q][0] = rows[q][ny];
            if (CY[q] < 0) rows[q][ny - 1] = rows[q][-1];
        }
    }
}

// `even` starts as the initial state, and holds the final one if `steps` is even.
double boltzmann(long nx, long ny, long steps, const double *omega, const double *solid,
                 double *even, double *odd) {
    for (long step = 0; step < steps; step++)
        advance(nx, ny, omega, solid, step % 2 ? odd : even, step % 2 ? even : odd);
    double total = 0, *last = steps % 2 ? odd : even;
    for (long x = 0; x < nx; x++)
        for (long y = 1; y <= ny; y++) {
            double momentum = 0;
            for (int q = 0; q < 9; q++) momentum += CY[q] * last[(q * nx + x) * (ny + 2) + y];
            total += momentum * momentum;
        }
    return total;
}
