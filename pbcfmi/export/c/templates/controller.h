/* $title
 *
 * Written by pbcfmi $version. All values are in SI. See $name.md.
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_LONGEST_DELAY $longest_delay /* in samples; it may be raised */

#define ${NAME}_STATES $n
#define ${NAME}_SENSORS $sensors
#define ${NAME}_CONTROLS $m
#define ${NAME}_CONDITIONS $p
#define ${NAME}_HISTORY (${NAME}_LONGEST_DELAY + 2)

typedef enum {
    ${NAME}_OK = 0,
    ${NAME}_BAD_MEASUREMENT, /* one is not finite; the last output is held */
    ${NAME}_NOT_CONVERGED, /* the law found no finite control; the last output is held */
    ${NAME}_BAD_SETPOINT, /* it is not finite, or no control holds it; the last one stays */
    ${NAME}_BAD_CONFIG /* the step, the delay or the limits do not fit; the defaults are used */
} ${name}_status;

typedef struct {
$measurement
} ${name}_measurement;

typedef struct {
$setpoint
} ${name}_setpoint;

typedef struct {
$output
} ${name}_output;

/* Gains and bandwidths may be changed between steps, as may limits and ramps that are not 0. */
typedef struct {
    $type step; /* the sample time, s */
    int delay; /* whole samples from a measurement until its control acts */
$config
} ${name}_config;

/* What it carries from one sample to the next. */
typedef struct {
$state
} ${name}_state;

typedef struct {
    ${name}_config config;
    ${name}_state state;
} ${name}_instance;

/* The scenario's settings. */
void ${name}_defaults(${name}_config *config);

/* Start at the scenario's first set-point. A null config means the defaults. */
${name}_status ${name}_init(${name}_instance *c, const ${name}_config *config);

/* Call it between two steps, and not from a context that can interrupt one. */
${name}_status ${name}_set_point(
    ${name}_instance *c, const ${name}_setpoint *setpoint);

/* Call it once a sample. The output is finite whatever the status. */
${name}_status ${name}_step(
    ${name}_instance *c, const ${name}_measurement *measured, ${name}_output *output);

#ifdef __cplusplus
}
#endif

#endif
