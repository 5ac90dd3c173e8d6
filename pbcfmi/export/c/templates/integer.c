/* $title
 *
 * Written by pbcfmi $version, in Q$fraction fixed point. Begin reading at ${name}_step().
 *
 * Each signal fits a word of $bits bits, and each sum of products is wide, with twice as many.
 * The export has added up the largest size of every term, so no sum can overflow.
 * The equations are those of the filter, in which s are the integrators and x the other states:
 *
 *     v      = D w + C x + C_s s        u = v, within its limits
 *     s_next = s + B_s w + L_s (u - v)
 *     x_next = A x + B w + L (u - v)
 */
$clashes

#include "$name.h"

#if ${NAME}_EXPORT != $export
#error "$name.h is from another export than this file. Export both again."
#endif
#if (-3 >> 1) != -2
#error "This compiler's right shift does not keep the sign of a number."
#endif

/* Inlined, the code of a start would take registers from that of every step. */
#if defined(__GNUC__)
#define NOT_INLINED __attribute__((noinline))
#define INLINED __attribute__((always_inline)) inline
#else
#define NOT_INLINED
#define INLINED inline
#endif

typedef $word word;
typedef $wide wide;

#define HOLD_OVER $hold_over /* bad samples in a row for which the last control is kept */

/* The coefficients of each sum of a step. The instance points at them, since a compiler that knew
 * them would make longer code of shifts and additions.
 */
static const struct ${name}_gains {
$gain_rows
} GAINS = {
$gains
};

static inline wide lesser(wide a, wide b) { return (b < a) ? b : a; }

static inline wide greater(wide a, wide b) { return (b > a) ? b : a; }

static inline wide clamped(wide x, wide least, wide most) {
    return lesser(greater(x, least), most);
}

/* Return the nearest value that a word can hold. */
static inline word saturated(wide x) {
    const word cut = (word)x;
    return (cut == x) ? cut : ((x < 0) ? (word)INT${bits}_MIN : (word)INT${bits}_MAX);
}

/* Return the number of the first sensor that is out of its range, or 0. */
static int first_bad_sensor(const ${name}_measurement *measured) {
$first_bad_sensor
}

static bool is_below_lockout(const ${name}_instance *c, const ${name}_measurement *measured) {
$is_below_lockout
}

/* Begin as if the set-points had always been where the signals are now. */
NOT_INLINED static void restart(${name}_instance *c, const ${name}_measurement *measured) {
$restart
}

static INLINED void regulate(
    ${name}_instance *c, const ${name}_measurement *measured, ${name}_output *output) {
$regulate
}

/* Keep the last control or switch the gates off, since the law may not run. */
NOT_INLINED static ${name}_status stand_by(
    ${name}_instance *c, const ${name}_measurement *measured, ${name}_output *output) {
    const int bad_sensor = first_bad_sensor(measured);
    ${name}_status status = ${NAME}_LOCKED_OUT;
    if (bad_sensor == 0) {
        c->state.is_locked_out = is_below_lockout(c, measured);
    }
    const bool is_missed =
        c->state.is_enabled && (c->state.trip == ${NAME}_OK) && (bad_sensor != 0);
    c->state.misses = is_missed ? (c->state.misses + 1) : 0;
    if (c->state.misses > HOLD_OVER) {
        c->state.trip = ${NAME}_BAD_MEASUREMENT;
        c->state.bad_sensor = bad_sensor;
    }
    if (c->state.trip != ${NAME}_OK) {
        status = ${NAME}_TRIPPED;
    } else if (!c->state.is_enabled) {
        status = ${NAME}_DISABLED;
    } else if (is_missed) {
        status = ${NAME}_BAD_MEASUREMENT;
    } else {
        /* It is locked out. */
    }
    c->state.has_started = c->state.has_started && (status == ${NAME}_BAD_MEASUREMENT);
$stand_by
    output->$gates_on = c->state.has_started ? 1 : 0;
    output->$trip = c->state.trip;
    output->$bad_sensor = c->state.bad_sensor;
    return status;
}

void ${name}_init(${name}_instance *c) {
    static const ${name}_state START = {
        false, true, false, 0, ${NAME}_OK, 0, $zeros};
    const ${name}_setpoint first = {$first_setpoint};
    c->state = START;
    c->gains = &GAINS;
    ${name}_set_point(c, &first);
}

void ${name}_enable(${name}_instance *c) {
    if (!c->state.is_enabled) { /* so that a repeated call cannot clear a trip */
        c->state.is_enabled = true;
        c->state.misses = 0;
        c->state.trip = ${NAME}_OK;
        c->state.bad_sensor = 0;
    }
}

void ${name}_disable(${name}_instance *c) {
    c->state.is_enabled = false;
    c->state.has_started = false;
}

void ${name}_set_point(${name}_instance *c, const ${name}_setpoint *setpoint) {
$set_point
}

${name}_status ${name}_step(
    ${name}_instance *c, const ${name}_measurement *measured, ${name}_output *output) {
    ${name}_status status = ${NAME}_OK;
    const bool is_wanted =
        c->state.has_started || (c->state.is_enabled && (c->state.trip == ${NAME}_OK));
    if (is_wanted && (first_bad_sensor(measured) == 0) && !is_below_lockout(c, measured)) {
        if (!c->state.has_started) {
            restart(c, measured);
            c->state.has_started = true;
            c->state.is_locked_out = false;
        }
        regulate(c, measured, output);
        c->state.misses = 0;
        output->$gates_on = 1;
        output->$trip = ${NAME}_OK;
        output->$bad_sensor = 0;
    } else {
        status = stand_by(c, measured, output);
    }
$remember
    return status;
}

$counts_source
