/* J and dJ/drho of the wake problem by an installed XBraid's piggyback adjoint, on one rank:
 * V-cycles with FCF-relaxation, from a guess of all ones. XBraid prints each iteration's residuals.
 */
#include <math.h>
#include <string.h>

#include "braid.h"
#include "driver.h"
#include "wake.h"

enum { MAX_LEVELS = 16, MAX_ITERATIONS = 100 };

struct _braid_App_struct {
    int steps, levels;
    double rho, grad;
    Stepper steppers[MAX_LEVELS];
};

struct _braid_Vector_struct {
    double at[SIZE];
};

/* XBraid's dt is a difference of times, so it matches a level's only to round-off. */
static const Stepper *stepper_for(braid_App app, braid_StepStatus status)
{
    double from, to;
    braid_StepStatusGetTstartTstop(status, &from, &to);
    for (int level = 0; level < app->levels; level++)
        if (fabs(to - from - app->steppers[level].dt) < 1e-6 * (to - from))
            return &app->steppers[level];
    fprintf(stderr, "XBraid asked for dt = %g, which is no level's step\n", to - from);
    exit(EXIT_FAILURE);
}

static int step(braid_App app, braid_Vector guess, braid_Vector rhs, braid_Vector u,
                braid_StepStatus status)
{
    wake_step(stepper_for(app, status), app->rho, u->at);
    return 0;
}

static int step_adjoint(braid_App app, braid_Vector guess, braid_Vector u, braid_Vector guess_bar,
                        braid_Vector bar, braid_StepStatus status)
{
    app->grad += wake_step_adjoint(stepper_for(app, status), app->rho, u->at, bar->at);
    return 0;
}

/* J is the mean over the points after the first. */
static double weight(braid_App app, braid_ObjectiveStatus status)
{
    double t;
    braid_ObjectiveStatusGetT(status, &t);
    return t > 0 ? 1.0 / app->steps : 0;
}

static int objective(braid_App app, braid_Vector u, braid_ObjectiveStatus status, double *value)
{
    *value = weight(app, status) * wake_energy(u->at);
    return 0;
}

static int objective_adjoint(braid_App app, braid_Vector u, braid_Vector bar, double seed,
                             braid_ObjectiveStatus status)
{
    memset(bar, 0, sizeof *bar);
    wake_energy_adjoint(u->at, seed * weight(app, status), bar->at);
    return 0;
}

static int forget_grad(braid_App app)
{
    app->grad = 0;
    return 0;
}

static int ones(braid_App app, double t, braid_Vector *made)
{
    *made = allocate(sizeof **made);
    for (int j = 0; j < SIZE; j++) (*made)->at[j] = 1;
    return 0;
}

static int copy(braid_App app, braid_Vector u, braid_Vector *made)
{
    *made = memcpy(allocate(sizeof *u), u, sizeof *u);
    return 0;
}

static int release(braid_App app, braid_Vector u)
{
    free(u);
    return 0;
}

static int axpby(braid_App app, double a, braid_Vector x, double b, braid_Vector y)
{
    for (int j = 0; j < SIZE; j++) y->at[j] = a * x->at[j] + b * y->at[j];
    return 0;
}

static int norm(braid_App app, braid_Vector u, double *value)
{
    double sum = 0;
    for (int j = 0; j < SIZE; j++) sum += u->at[j] * u->at[j];
    *value = sqrt(sum);
    return 0;
}

static int message_size(braid_App app, int *bytes, braid_BufferStatus status)
{
    *bytes = sizeof(struct _braid_Vector_struct);
    return 0;
}

static int pack(braid_App app, braid_Vector u, void *buffer, braid_BufferStatus status)
{
    memcpy(buffer, u, sizeof *u);
    return braid_BufferStatusSetSize(status, sizeof *u);
}

static int unpack(braid_App app, void *buffer, braid_Vector *made, braid_BufferStatus status)
{
    return copy(app, buffer, made);
}

int main(int argc, char **argv)
{
    static struct _braid_App_struct app;
    if (argc != 6 || atoi(argv[1]) < 1 || atoi(argv[3]) < 2 || atoi(argv[3]) > MAX_LEVELS ||
        atoi(argv[4]) < 2) {
        fprintf(stderr, "usage: %s STEPS RHO LEVELS COARSENING ATOL, with 2 to %d levels\n",
                argv[0], MAX_LEVELS);
        return EXIT_FAILURE;
    }
    app.steps = atoi(argv[1]);
    app.rho = atof(argv[2]);
    app.levels = atoi(argv[3]);
    const int coarsening = atoi(argv[4]);
    const double atol = atof(argv[5]);

    MPI_Init(&argc, &argv);
    const double start = now();
    for (int level = 0; level < app.levels; level++)
        wake_factorize(&app.steppers[level], FINAL_TIME / app.steps * pow(coarsening, level));

    braid_Core core;
    braid_Init(MPI_COMM_WORLD, MPI_COMM_WORLD, 0, FINAL_TIME, app.steps, &app, step, ones, copy,
               release, axpby, norm, NULL, message_size, pack, unpack, &core);
    braid_InitAdjoint(objective, objective_adjoint, step_adjoint, forget_grad, &core);
    braid_SetMaxLevels(core, app.levels);
    braid_SetCFactor(core, -1, coarsening);
    braid_SetAbsTol(core, atol);
    braid_SetAbsTolAdjoint(core, atol);
    braid_SetMaxIter(core, MAX_ITERATIONS);
    braid_SetPrintLevel(core, 1);
    /* Spare XBraid the work that the comparison does not need: a last sweep, and its own timers. */
    braid_SetAccessLevel(core, 0);
    braid_SetTimings(core, 0);
    braid_Drive(core);
    const double seconds = now() - start;

    double value;
    int iterations;
    braid_GetObjective(core, &value);
    braid_GetNumIter(core, &iterations);
    braid_Destroy(core);
    MPI_Finalize();
    if (iterations >= MAX_ITERATIONS || !isfinite(value + app.grad)) {
        fprintf(stderr, "XBraid did not converge in %d iterations\n", iterations);
        return EXIT_FAILURE;
    }
    report(seconds, value, &app.grad, 1, iterations);
    return EXIT_SUCCESS;
}
