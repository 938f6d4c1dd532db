/* J and dJ/drho of the wake problem by one loop forwards and one backwards. */
#include <string.h>

#include "driver.h"
#include "wake.h"

static void solve(int steps, double rho, double (*u)[SIZE])
{
    const double start = now();
    double bar[SIZE] = {0}, total = 0, grad = 0;
    Stepper stepper;
    wake_factorize(&stepper, FINAL_TIME / steps);

    for (int j = 0; j < SIZE; j++) u[0][j] = 1;
    for (int i = 1; i <= steps; i++) {
        memcpy(u[i], u[i - 1], sizeof *u);
        wake_step(&stepper, rho, u[i]);
        total += wake_energy(u[i]);
    }
    for (int i = steps; i >= 1; i--) {
        wake_energy_adjoint(u[i], 1.0 / steps, bar);
        grad += wake_step_adjoint(&stepper, rho, u[i - 1], bar);
    }
    report(now() - start, total / steps, &grad, 1, 0);
}

int main(int argc, char **argv)
{
    const int steps = argc == 3 ? atoi(argv[1]) : 0;
    if (steps < 1) {
        fprintf(stderr, "usage: %s STEPS RHO, with STEPS at least 1\n", argv[0]);
        return EXIT_FAILURE;
    }
    const double rho = atof(argv[2]);
    double(*u)[SIZE] = allocate(((size_t)steps + 1) * sizeof *u);
    for (int run = 0; run < RUNS; run++) solve(steps, rho, u);
    free(u);
    return EXIT_SUCCESS;
}
