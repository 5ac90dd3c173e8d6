/* $title
 *
 * Written by pbcfmi $version from the blocks that its co-simulation runs.
 * Begin reading at ${name}_step(), which is last.
 */
#include <float.h>
#include <math.h>
#include <stddef.h>
$includes

$clashes

#include "$name.h"

#if ${NAME}_EXPORT != $export
#error "$name.h is from another export than this file. Export both again."
#endif
$size_check
#if (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(__ASSOCIATIVE_MATH__)
#error "-ffast-math would remove the checks for NaN, and the compensation of sums."
#endif
#if defined(__clang__) && (__clang_major__ >= 11)
#pragma clang fp reassociate(off) /* No macro tells of -ffp-model=fast or its like. */
#endif

/* Inlined, the code of a start would take registers from that of every step. */
#if defined(__GNUC__)
#define NOT_INLINED __attribute__((noinline))
#else
#define NOT_INLINED
#endif

typedef $type real;

$model

static const ${name}_config DEFAULTS = {
$defaults
};

static const ${name}_state START = {
$start
};

$helpers

/* Return whether the controller may run on this config. */
static bool fits(const ${name}_instance *c, const ${name}_config *config) {
$fits
    return ok;
}

/* Work out what follows from the settings and the set-point, so that no step has to. */
static void prepare(${name}_instance *c) {
$prepare
}

@tunable /* Comparing bits is quicker than comparing numbers, and finds a NaN equal to itself. */
@tunable static inline $bits bits_of(real x) {
@tunable     $bits bits;
@tunable     (void)memcpy(&bits, &x, sizeof bits);
@tunable     return bits;
@tunable }
@tunable
@tunable static inline bool config_is_in_force(const ${name}_instance *c) {
@tunable     $bits changes = 0u;
@tunable $changes
@tunable     return changes == 0u;
@tunable }
@tunable
@tunable /* Put the config into force if it fits, and return whether it does. */
@tunable static bool take_config(${name}_instance *c) {
@tunable     const bool is_fitting = fits(c, &c->config);
@tunable     if (is_fitting) {
@tunable         c->settings = c->config;
@tunable         prepare(c);
@tunable     }
@tunable     return is_fitting;
@tunable }

/* Find the nominal model's operating point by Newton's method. Take the set-point if it has one. */
static bool take_set_point(${name}_instance *c, const ${name}_setpoint *setpoint) {
$take_set_point
}

/* Enable it or disable it. Only enabling a disabled controller clears a trip. */
static void command(${name}_instance *c, bool is_enabled) {
$command
}

/* Return whether the law may run on these measurements. */
static bool admits(const ${name}_instance *c, const ${name}_measurement *measured) {
$admits
}

/* Set the state from which the blocks take their first step. */
NOT_INLINED static void restart(${name}_instance *c, const ${name}_measurement *measured) {
$restart$fill
}

/* Take the measurements through the blocks. If a result is not finite, store none and return false. */
static bool regulate(
    ${name}_instance *c, const ${name}_measurement *measured, ${name}_output *output) {
$regulate
}

/* Keep the last control or switch the gates off, since the law has given no control. */
static ${name}_status stand_by(
    ${name}_instance *c, const ${name}_measurement *measured, ${name}_output *output) {
$stand_by
}

static void remember(${name}_instance *c, const ${name}_output *output) {
$remember
}

void ${name}_defaults(${name}_config *config) { *config = DEFAULTS; }

${name}_status ${name}_init(${name}_instance *c, const ${name}_config *config) {
    const ${name}_config wanted = (config != NULL) ? *config : DEFAULTS;
    c->state = START;$fill
    c->is_configured = fits(c, &wanted);
    c->settings = c->is_configured ? wanted : DEFAULTS;
@tunable     c->config = c->settings;
    prepare(c);
    if (!c->is_configured) {
        command(c, false);
        c->state.trip = ${NAME}_BAD_CONFIG;
    }
    return c->is_configured ? ${NAME}_OK : ${NAME}_BAD_CONFIG;
}

void ${name}_enable(${name}_instance *c) { command(c, c->is_configured); }

void ${name}_disable(${name}_instance *c) { command(c, false); }

${name}_status ${name}_set_point(${name}_instance *c, const ${name}_setpoint *setpoint) {
    ${name}_status status = c->is_configured ? ${NAME}_OK : ${NAME}_BAD_CONFIG;
    const bool is_the_same = $is_same_setpoint;
    if (c->is_configured && !is_the_same) {
@tunable         (void)take_config(c); /* its limits decide what can be reached */
        if (take_set_point(c, setpoint)) {
            prepare(c);
        } else {
            status = ${NAME}_BAD_SETPOINT;
        }
    }
    return status;
}

${name}_status ${name}_step(
    ${name}_instance *c, const ${name}_measurement *measured, ${name}_output *output) {
    ${name}_status status = ${NAME}_OK;
@tunable     if (!config_is_in_force(c) && !take_config(c)) {
@tunable         status = ${NAME}_BAD_CONFIG;
@tunable     }
    bool has_control = admits(c, measured);
    if (has_control) {
        if (!c->state.has_started) {
            restart(c, measured);
        }
        has_control = regulate(c, measured, output);
    }
    if (!has_control) {
        const ${name}_status reason = stand_by(c, measured, output);
        status = c->is_configured ? reason : ${NAME}_BAD_CONFIG;
    }
    remember(c, output);
    return status;
}

$counts_source
