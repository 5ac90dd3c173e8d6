/* $title
 *
 * Written by pbcfmi $version from the parts that its co-simulation runs.
 */
#include "$name.h"

#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "-ffast-math would remove the checks for values that are not finite."
#endif

typedef $type real;

#define N_STATES ${NAME}_STATES
#define N_CONTROLS ${NAME}_CONTROLS
#define N_CONDITIONS ${NAME}_CONDITIONS
#define N_INTEGRATORS ${NAME}_INTEGRATORS
#define N_UNKNOWNS ${NAME}_UNKNOWNS
#define N_HISTORY ${NAME}_HISTORY

$constants

/* The plant as the controller believes it to be: M dz/dt = F_0 z + E_0 + g(z) u - P/z. */
static const struct {
$model
} MODEL = {
$model_values
};

static const ${name}_config DEFAULTS = {
    .step = $step,
    .delay = $delay,
$defaults
};

static const ${name}_state START = {
$start
};

static inline real lesser(real a, real b) { return b < a ? b : a; }
static inline real greater(real a, real b) { return b > a ? b : a; }

$functions

/* One sample, as in the block diagram. Returns 0 if it fails. */
static int sample(${name}_instance *c) {
$sample
    return 1;
}

static real sum(const real *values, int count) {
    real total = values[0];
    for (int k = 1; k < count; k++) total += values[k];
    return total;
}

/* A sum is not finite if any of its terms is not. */
static int is_sound(const ${name}_state *s) {
    return isfinite($state_sum);
}
$history
/* For a sample that is lost: the control stays, and the next has none to take a difference from. */
static void skip(${name}_instance *c) {
$push$forget    c->state.h_before = 0.0$f;
}

static int fits(const ${name}_config *config) {
    int ok = config->step > 0.0$f && config->delay >= 0 && config->delay <= ${NAME}_LONGEST_DELAY;
    for (int j = 0; j < N_CONTROLS; j++) {
        ok = ok && config->low[j] < START.u_star[j] && START.u_star[j] < config->high[j];
    }
    return ok;
}

void ${name}_defaults(${name}_config *config) { *config = DEFAULTS; }

${name}_status ${name}_init(${name}_instance *c, const ${name}_config *config) {
    const int ok = !config || fits(config);
    c->config = config && ok ? *config : DEFAULTS;
    c->state = START;
    c->work = (${name}_work){0};
$work_start    for (int age = 0; age < N_HISTORY; age++) skip(c);
    return ok ? ${NAME}_OK : ${NAME}_BAD_CONFIG;
}

${name}_status ${name}_set_point(
    ${name}_instance *c, const ${name}_setpoint *setpoint) {
    const real wanted[$count] = {$wanted};
    if (!isfinite(sum(wanted, $count))) return ${NAME}_BAD_SETPOINT;
$solve
}

${name}_status ${name}_step(
    ${name}_instance *c, const ${name}_measurement *measured, ${name}_output *output) {
    const ${name}_state before = c->state;
$read
    const int usable = isfinite(sum(c->work.z, N_STATES));
    const int ok = usable && sample(c) && is_sound(&c->state);
    if (!ok) {
        c->state = before;
        skip(c);
    }
$write
    if (!usable) return ${NAME}_BAD_MEASUREMENT;
    return ok ? ${NAME}_OK : ${NAME}_NOT_CONVERGED;
}
