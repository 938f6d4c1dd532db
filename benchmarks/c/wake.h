/* The wake problem of tapebraid.models.wake: one Crank-Nicolson step, and its adjoint. */
#ifndef WAKE_H
#define WAKE_H

enum { CELLS = 100, SIZE = CELLS + 2 }; /* a state is (z, w, v_1 ... v_100) */

#define FINAL_TIME 30.0

/* The factors of I - dt/2 A, where v' = A v + s z is the wake. */
typedef struct {
    double dt;
    double lower1[CELLS], lower2[CELLS]; /* L: unit diagonal, and these two below it */
    double pivot[CELLS], upper[CELLS];   /* U = D U': 1/D, and the diagonal above that of U' */
    double source[2];                    /* dt/2 s, which reaches two cells */
} Stepper;

void wake_factorize(Stepper *stepper, double dt);

/* Advances u in place. */
void wake_step(const Stepper *stepper, double rho, double *u);

/* Turns bar, the adjoint of the step's output, into that of its input u. Returns rho's share. */
double wake_step_adjoint(const Stepper *stepper, double rho, const double *u, double *bar);

/* z^2 + w^2 + dx sum v^2 */
double wake_energy(const double *u);

/* Adds weight times the energy's gradient to bar. */
void wake_energy_adjoint(const double *u, double weight, double *bar);

#endif
