/* A small simulation code that knows nothing of tapebraid: a rod that conducts heat and cools,
 *
 *     u_t = nu u_xx - c u^3,  u = 0 at both ends,
 *
 * with conduction taken implicitly and cooling explicitly. It works in place on its own struct.
 */
#include <stdlib.h>
#include <string.h>

typedef struct {
    int n;
    double *u;    /* the temperature at n interior points */
    double *work; /* for the tridiagonal solve */
} Rod;

static long alive;

long rods_alive(void) { return alive; }

/* A cold rod, or NULL if memory has run out. */
Rod *rod_new(int n) {
    Rod *rod = malloc(sizeof *rod);
    double *memory = calloc(2 * (size_t)n, sizeof *memory);
    if (!rod || !memory) {
        free(rod);
        free(memory);
        return NULL;
    }
    *rod = (Rod){n, memory, memory + n};
    alive++;
    return rod;
}

void rod_free(Rod *rod) {
    free(rod->u);
    free(rod);
    alive--;
}

void rod_read(const Rod *rod, double *out) { memcpy(out, rod->u, rod->n * sizeof *out); }

void rod_write(Rod *rod, const double *in) { memcpy(rod->u, in, rod->n * sizeof *in); }

/* y = a x + b y */
void rod_sum(double a, const Rod *x, double b, Rod *y) {
    for (int j = 0; j < x->n; j++) y->u[j] = a * x->u[j] + b * y->u[j];
}

double rod_dot(const Rod *x, const Rod *y) {
    double sum = 0;
    for (int j = 0; j < x->n; j++) sum += x->u[j] * y->u[j];
    return sum;
}

static double inverse_dx2(const Rod *rod) { return (rod->n + 1.0) * (rod->n + 1.0); }

static void cool(Rod *rod, double c, double dt) {
    for (int j = 0; j < rod->n; j++) rod->u[j] -= dt * c * rod->u[j] * rod->u[j] * rod->u[j];
}

/* u = A^-1 u, where A = I - dt nu L is symmetric and tridiagonal. */
static void conduct(Rod *rod, double nu, double dt) {
    double r = dt * nu * inverse_dx2(rod), *u = rod->u, *w = rod->work;
    for (int j = 0; j < rod->n; j++) {
        double pivot = 1 + 2 * r - (j ? r * w[j - 1] : 0);
        w[j] = r / pivot;
        u[j] = (u[j] + (j ? r * u[j - 1] : 0)) / pivot;
    }
    for (int j = rod->n - 2; j >= 0; j--) u[j] += w[j] * u[j + 1];
}

/* p = (nu, c) */
void rod_step(Rod *rod, const double *p, double dt) {
    cool(rod, p[1], dt);
    conduct(rod, p[0], dt);
}

/* Takes the state before the step and the adjoint after it. Leaves the adjoint before the step in
 * `bar`, and uses up `rod`. With v the new state and w = A^-1 bar:
 *
 *     u_bar = (1 - 3 dt c u^2) w,  nu_bar = dt w . L v,  c_bar = -dt w . u^3
 */
void rod_step_adjoint(Rod *rod, const double *p, double dt, Rod *bar, double *p_bar) {
    int n = rod->n;
    double *u = rod->u, *w = bar->u, *factor = bar->work;
    conduct(bar, p[0], dt);
    p_bar[0] = p_bar[1] = 0;
    for (int j = 0; j < n; j++) {
        p_bar[1] -= dt * w[j] * u[j] * u[j] * u[j];
        factor[j] = 1 - 3 * dt * p[1] * u[j] * u[j];
    }
    rod_step(rod, p, dt);
    for (int j = 0; j < n; j++) {
        double curvature = (j ? u[j - 1] : 0) - 2 * u[j] + (j + 1 < n ? u[j + 1] : 0);
        p_bar[0] += dt * w[j] * curvature * inverse_dx2(rod);
        w[j] *= factor[j];
    }
}
