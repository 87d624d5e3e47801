/* A simulator for hjprox: how well do five conductances explain a rod's temperatures?
 *
 * It reads the point from standard input, may log what it likes, and prints "value: NUMBER".
 * Build it with: cc -O2 -o cooling cooling.c
 */
#include <stdio.h>

enum { CELLS = 5, STEPS = 400 };
static const double DT = 0.01;
/* These stand in for an experiment: the measurements are simulated from them. */
static const double TRUE_CONDUCTANCE[CELLS] = {1.0, 1.0, 2.5, 2.5, 2.5};

/* One explicit step. Cell i takes heat from its left neighbour, and cell 0 from a heater. */
static void step(const double *conductance, double *temperature) {
    double inflow[CELLS + 1];
    for (int i = 0; i < CELLS; i++)
        inflow[i] = conductance[i] * ((i ? temperature[i - 1] : 10.0) - temperature[i]);
    inflow[CELLS] = 4.0 * temperature[CELLS - 1];
    for (int i = 0; i < CELLS; i++)
        temperature[i] += DT * (inflow[i] - inflow[i + 1]);
}

int main(void) {
    double conductance[CELLS], simulated[CELLS] = {0}, measured[CELLS] = {0}, misfit = 0;
    for (int i = 0; i < CELLS; i++) {
        if (scanf("%lf", &conductance[i]) != 1 || conductance[i] <= 0) {
            fprintf(stderr, "expected %d positive conductances\n", CELLS);
            return 1;
        }
    }
    printf("simulating %d steps\n", STEPS);
    for (int n = 0; n < STEPS; n++) {
        step(conductance, simulated);
        step(TRUE_CONDUCTANCE, measured);
        for (int i = 0; i < CELLS; i++)
            misfit += DT * (simulated[i] - measured[i]) * (simulated[i] - measured[i]);
    }
    printf("value: %.17g\n", misfit);
    return 0;
}
