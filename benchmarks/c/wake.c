#include "wake.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

static const double DX = 0.01, MU = 1e-5;

void wake_factorize(Stepper *stepper, double dt)
{
    const double h = dt / 2, diffusion = MU / (DX * DX);
    const double from_z = 1 / (1 + MU / DX), from_v1 = 1 - from_z; /* v_0, by the inflow condition */
    double a[CELLS][4];                                            /* row j, columns j-2 ... j+1 */

    for (int j = 0; j < CELLS; j++) {
        a[j][0] = j ? -0.5 / DX : 0;
        a[j][1] = j ? 2 / DX : 1 / DX;
        a[j][2] = j ? -1.5 / DX : -1 / DX;
        a[j][3] = 0;
        if (j < CELLS - 1) { /* extrapolating to v_101 cancels the last cell's diffusion */
            a[j][1] += diffusion;
            a[j][2] -= 2 * diffusion;
            a[j][3] += diffusion;
        }
    }
    stepper->dt = dt;
    stepper->source[0] = h * from_z * a[0][1];
    stepper->source[1] = h * from_z * a[1][0];
    a[0][2] += from_v1 * a[0][1];
    a[1][1] += from_v1 * a[1][0];

    /* The matrix is all but lower triangular, so it needs no pivoting. */
    for (int j = 0; j < CELLS; j++) {
        double below2 = j > 1 ? -h * a[j][0] : 0, below1 = j > 0 ? -h * a[j][1] : 0;
        double diagonal = 1 - h * a[j][2];
        stepper->lower1[j] = stepper->lower2[j] = 0;
        if (j > 1) {
            stepper->lower2[j] = below2 * stepper->pivot[j - 2];
            below1 -= below2 * stepper->upper[j - 2];
        }
        if (j > 0) {
            stepper->lower1[j] = below1 * stepper->pivot[j - 1];
            diagonal -= below1 * stepper->upper[j - 1];
        }
        stepper->pivot[j] = 1 / diagonal;
        stepper->upper[j] = -h * a[j][3] / diagonal;
    }
}

/* Each substitution takes its newest term last, so that one multiply-add is all that waits. */
static void solve(const Stepper *s, double *restrict x)
{
    double near = 0, far = 0;
    for (int j = 0; j < CELLS; j++) {
        x[j] = x[j] - s->lower2[j] * far - s->lower1[j] * near;
        far = near;
        near = x[j];
    }
    for (int j = 0; j < CELLS; j++) x[j] *= s->pivot[j];
    for (int j = CELLS - 2; j >= 0; j--) x[j] -= s->upper[j] * x[j + 1];
}

static void solve_transposed(const Stepper *s, double *restrict x)
{
    for (int j = 1; j < CELLS; j++) x[j] -= s->upper[j - 1] * x[j - 1];
    for (int j = 0; j < CELLS; j++) x[j] *= s->pivot[j];
    double far = x[CELLS - 1], near = x[CELLS - 2] -= s->lower1[CELLS - 1] * far;
    for (int j = CELLS - 3; j >= 0; j--) {
        x[j] = x[j] - s->lower2[j + 2] * far - s->lower1[j + 1] * near;
        far = near;
        near = x[j];
    }
}

typedef struct {
    double z, w;
} Oscillator;

static double force(Oscillator x, double rho) { return rho * (1 - x.z * x.z) * x.w - x.z; }
static double force_dz(Oscillator x, double rho) { return -2 * rho * x.z * x.w - 1; }
static double force_dw(Oscillator x, double rho) { return rho * (1 - x.z * x.z); }

/* Newton's method on y = x + h (f(x) + f(y)), from an Euler step. */
static Oscillator advance(Oscillator x, double rho, double h)
{
    const double pull = force(x, rho);
    Oscillator y = {x.z + 2 * h * x.w, x.w + 2 * h * pull};
    for (int k = 0; k < 50; k++) {
        const double rz = y.z - x.z - h * (x.w + y.w), rw = y.w - x.w - h * (pull + force(y, rho));
        const double c = -h * force_dz(y, rho), d = 1 - h * force_dw(y, rho), det = d + h * c;
        const double dz = (d * rz + h * rw) / det, dw = (rw - c * rz) / det;
        y.z -= dz;
        y.w -= dw;
        if (fabs(dz) + fabs(dw) < 1e-9) return y; /* the error left is the square of this */
    }
    fprintf(stderr, "Newton's method did not converge at dt = %g: take more steps\n", 2 * h);
    exit(EXIT_FAILURE);
}

/* With M = I - dt/2 A, the wake's step is M^-1 (2 v + dt/2 s (z + z_next)) - v. */
void wake_step(const Stepper *stepper, double rho, double *u)
{
    const Oscillator next = advance((Oscillator){u[0], u[1]}, rho, stepper->dt / 2);
    double x[CELLS], *v = u + 2;
    for (int j = 0; j < CELLS; j++) x[j] = 2 * v[j];
    for (int j = 0; j < 2; j++) x[j] += stepper->source[j] * (u[0] + next.z);
    solve(stepper, x);
    for (int j = 0; j < CELLS; j++) v[j] = x[j] - v[j];
    u[0] = next.z;
    u[1] = next.w;
}

double wake_step_adjoint(const Stepper *stepper, double rho, const double *u, double *bar)
{
    const double h = stepper->dt / 2;
    const Oscillator x = {u[0], u[1]}, y = advance(x, rho, h);
    double solved[CELLS], *v_bar = bar + 2;
    for (int j = 0; j < CELLS; j++) solved[j] = v_bar[j];
    solve_transposed(stepper, solved);
    for (int j = 0; j < CELLS; j++) v_bar[j] = 2 * solved[j] - v_bar[j];
    const double inflow = stepper->source[0] * solved[0] + stepper->source[1] * solved[1];

    /* (lz, lw) solves the transpose of Newton's system at the converged point. */
    const double z_bar = bar[0] + inflow, w_bar = bar[1];
    const double c = -h * force_dz(y, rho), d = 1 - h * force_dw(y, rho), det = d + h * c;
    const double lz = (d * z_bar - c * w_bar) / det, lw = (w_bar + h * z_bar) / det;
    bar[0] = inflow + lz + h * force_dz(x, rho) * lw;
    bar[1] = h * lz + (1 + h * force_dw(x, rho)) * lw;
    return h * lw * ((1 - x.z * x.z) * x.w + (1 - y.z * y.z) * y.w);
}

double wake_energy(const double *u)
{
    double sum = 0;
    for (int j = 2; j < SIZE; j++) sum += u[j] * u[j];
    return u[0] * u[0] + u[1] * u[1] + DX * sum;
}

void wake_energy_adjoint(const double *u, double weight, double *bar)
{
    for (int j = 0; j < 2; j++) bar[j] += 2 * weight * u[j];
    for (int j = 2; j < SIZE; j++) bar[j] += 2 * weight * DX * u[j];
}
