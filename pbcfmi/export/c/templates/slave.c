/* As a slave of the master. It also gives its inputs back, its status, and its state before. */
$arrays
#define N_INPUTS (LAW_SENSORS + LAW_SETPOINTS + 1) /* the last one enables it */

EXPORTED int size(void) { return sizeof(Law); }
EXPORTED void start(Law *c) { init_law(c); }

EXPORTED int step(double t, double h, double *io, Law *c) {
    double *u = io + N_INPUTS, *inputs = u + LAW_CONTROLS, *state = inputs + N_INPUTS + 1;
$state
    for (int k = 0; k < N_INPUTS; k++) inputs[k] = io[k];
    inputs[N_INPUTS] = sample_from(c, io[N_INPUTS - 1] != 0, io + LAW_SENSORS, io, u);
    state[$kept] = c->state.has_started; /* the gates are on for just so long */
    return 0;
}
