/* $title
 *
 * Written by pbcfmi $version from the blocks that its co-simulation runs.
 */
#include "$name.h"

#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "-ffast-math would remove the checks for values that are not finite."
#endif

typedef $type real;

$model
static const ${name}_config DEFAULTS = {
    .step = $step,
    .delay = $delay,
$defaults
};

static const ${name}_state START = {
$start
};

$helpers

/* One sample. The result is the controls, then the flags, and last whether it has failed. */
static void sample(const ${name}_instance *c, const real *z, ${name}_state *next, real *result) {
$sample
}
$find_operating_point
static real sum(const real *values, int count) {
    real total = values[0];
    for (int k = 1; k < count; k++) total += values[k];
    return total;
}

/* A sum is not finite if any of its terms is not. */
static int is_sound(const ${name}_state *s) {
    return isfinite($state_sum);
}

static void remember(${name}_state *s, const real *u) {
    for (int j = 0; j < ${NAME}_CONTROLS; j++) {
        for (int age = ${NAME}_HISTORY - 1; age > 0; age--) s->past[age][j] = s->past[age - 1][j];
        s->past[0][j] = u[j];
    }
}

static int fits(const ${name}_config *config) {
    int ok = config->step > 0.0$f && config->delay >= 0 && config->delay <= ${NAME}_LONGEST_DELAY;
    for (int j = 0; j < ${NAME}_CONTROLS; j++) {
        ok = ok && config->low[j] < START.u_star[j] && START.u_star[j] < config->high[j];
    }
    return ok;
}

void ${name}_defaults(${name}_config *config) { *config = DEFAULTS; }

${name}_status ${name}_init(${name}_instance *c, const ${name}_config *config) {
    const int ok = !config || fits(config);
    c->config = config && ok ? *config : DEFAULTS;
    c->state = START;
    for (int age = 0; age < ${NAME}_HISTORY; age++) remember(&c->state, START.u_star);
    return ok ? ${NAME}_OK : ${NAME}_BAD_CONFIG;
}

${name}_status ${name}_set_point(
    ${name}_instance *c, const ${name}_setpoint *setpoint) {
    const real wanted[$count] = {$wanted};
    if (!isfinite(sum(wanted, $count))) return ${NAME}_BAD_SETPOINT;
$take
}

${name}_status ${name}_step(
    ${name}_instance *c, const ${name}_measurement *measured, ${name}_output *output) {
    const real z[${NAME}_SENSORS] = {$read};
    const int usable = isfinite(sum(z, ${NAME}_SENSORS));
    ${name}_state next = c->state;
    real result[$results] = {0};
    if (usable) sample(c, z, &next, result);
    const int ok = usable && result[$results - 1] == 0.0$f && is_sound(&next)
            && isfinite(sum(result, ${NAME}_CONTROLS));
    if (ok) {
        c->state = next;
    } else { /* The control stays, and the next sample has none to take a difference from. */
        c->state.h_previous = 0.0$f;
    }
    remember(&c->state, ok ? result : c->state.past[0]);
$write
    if (!usable) return ${NAME}_BAD_MEASUREMENT;
    return ok ? ${NAME}_OK : ${NAME}_NOT_CONVERGED;
}
