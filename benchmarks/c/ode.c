/* J and dJ/dp of the ODEs of steppers.py: RK4 forwards, and its adjoint backwards, by hand.
   Compile with -D and the model's name. */
#include "driver.h"

typedef struct {
    double x, y;
} Pair;

/* RATE is the right-hand side. BY_STATE and BY_P are its transposed Jacobians times (a, b). */
#if defined(oscillator)
#define RATE y, p * (1 - x * x) * y - q * x
#define BY_STATE b * (-2 * p * x * y - q), a + b * p * (1 - x * x)
#define BY_P b * (1 - x * x) * y, -b * x
#elif defined(duffing)
#define RATE y, -p * y - x - q * x * x * x + f
#define BY_STATE b * (-1 - 3 * q * x * x), a - b * p
#define BY_P -b * y, -b * x * x * x
#elif defined(reservoirs)
#define RATE f * f - p * x * x, p * x * x - q * y
#define BY_STATE (b - a) * 2 * p * x, -b * q
#define BY_P (b - a) * x * x, -b * y
#elif defined(epidemic)
#define RATE -p * x * y, p * x * y - q * y
#define BY_STATE (b - a) * p * y, (b - a) * p * x - b * q
#define BY_P (b - a) * x * y, -b * y
#elif defined(brusselator)
#define RATE p + x * x * y - (q + 1) * x, q * x - x * x * y
#define BY_STATE (a - b) * (2 * x * y - q) - a, (a - b) * x * x
#define BY_P a, (b - a) * x
#elif defined(neuron)
#define RATE x - x * x * x * (1.0 / 3) - y + p, q * (x + 0.7 - 0.8 * y)
#define BY_STATE a * (1 - x * x) + b * q, -a - 0.8 * b * q
#define BY_P a, b * (x + 0.7 - 0.8 * y)
#elif defined(predators)
#define RATE x * (p - y), y * (x - q)
#define BY_STATE a * (p - y) + b * y, b * (x - q) - a * x
#define BY_P a * x, -b * y
#elif defined(glycolysis)
#define RATE (p + x * x) * y - x, q - (p + x * x) * y
#define BY_STATE (a - b) * 2 * x * y - a, (a - b) * (p + x * x)
#define BY_P (a - b) * y, b
#elif defined(drug)
#define RATE f * f - p * x, p * x - q * y / (1 + y)
#define BY_STATE (b - a) * p, -b * q / ((1 + y) * (1 + y))
#define BY_P (b - a) * x, -b * y / (1 + y)
#endif

static inline Pair plus(Pair u, double h, Pair v)
{
    return (Pair){u.x + h * v.x, u.y + h * v.y};
}

static inline Pair times(double h, Pair v)
{
    return (Pair){h * v.x, h * v.y};
}

static inline Pair rate(Pair u, Pair parameters, double f)
{
    const double x = u.x, y = u.y, p = parameters.x, q = parameters.y;
    return (Pair){RATE};
}

static inline Pair rate_adjoint(Pair u, Pair parameters, Pair bar, Pair *grad)
{
    const double x = u.x, y = u.y, p = parameters.x, q = parameters.y, a = bar.x, b = bar.y;
    *grad = plus(*grad, 1, (Pair){BY_P});
    return (Pair){BY_STATE};
}

static double solve(int steps, double dt, Pair p, const double *f, Pair *u, Pair *result)
{
    double total = u[0].x * u[0].x;
    Pair v = u[0], bar = {0, 0}, grad = {0, 0};
    for (int i = 0; i < steps; i++) {
        const Pair a = rate(v, p, f[i]), b = rate(plus(v, dt / 2, a), p, f[i]);
        const Pair c = rate(plus(v, dt / 2, b), p, f[i]), d = rate(plus(v, dt, c), p, f[i]);
        u[i + 1] = v = plus(v, dt / 6, plus(plus(plus(a, 2, b), 2, c), 1, d));
        total += v.x * v.x;
    }
    for (int i = steps - 1; i >= 0; i--) {
        bar.x += 2.0 / steps * u[i + 1].x;
        const Pair u1 = u[i], u2 = plus(u1, dt / 2, rate(u1, p, f[i]));
        const Pair u3 = plus(u1, dt / 2, rate(u2, p, f[i])), u4 = plus(u1, dt, rate(u3, p, f[i]));
        const Pair d = rate_adjoint(u4, p, times(dt / 6, bar), &grad);
        const Pair c = rate_adjoint(u3, p, plus(times(dt / 3, bar), dt, d), &grad);
        const Pair b = rate_adjoint(u2, p, plus(times(dt / 3, bar), dt / 2, c), &grad);
        const Pair a = rate_adjoint(u1, p, plus(times(dt / 6, bar), dt / 2, b), &grad);
        bar = plus(plus(plus(plus(bar, 1, d), 1, c), 1, b), 1, a);
    }
    *result = grad;
    return total / steps;
}

int main(int argc, char **argv)
{
    const int steps = argc == 7 ? atoi(argv[1]) : 0;
    double *f = steps > 0 ? allocate(steps * sizeof *f) : NULL;
    if (!f || fread(f, sizeof *f, steps, stdin) != (size_t)steps) {
        fprintf(stderr, "usage: %s STEPS END X Y P Q, with STEPS doubles as input\n", argv[0]);
        return EXIT_FAILURE;
    }
    Pair *u = allocate(((size_t)steps + 1) * sizeof *u), grad;
    const Pair p = {atof(argv[5]), atof(argv[6])};
    u[0] = (Pair){atof(argv[3]), atof(argv[4])};
    for (int run = 0; run < RUNS; run++) {
        const double start = now();
        const double objective = solve(steps, atof(argv[2]) / steps, p, f, u, &grad);
        report(now() - start, objective, (double[]){grad.x, grad.y}, 2, 0);
    }
    free(u);
    free(f);
    return EXIT_SUCCESS;
}
