/* $title
 *
 * Written by pbcfmi $version. All values are in SI. See $name.md.
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#include <stdbool.h>
$header_includes

#ifdef __cplusplus
extern "C" {
#endif

@tunable #define ${NAME}_LONGEST_DELAY $longest_delay /* in samples; it may be raised */
@constant #define ${NAME}_LONGEST_DELAY $longest_delay /* in samples; the code is for just this delay */

#define ${NAME}_EXPORT $export /* which the source must share */
#define ${NAME}_STATES $n
#define ${NAME}_SENSORS $sensors
#define ${NAME}_CONTROLS $m
#define ${NAME}_CONDITIONS $p
#define ${NAME}_HISTORY $history

/* The numbers by which the output names a sensor. */
$sensor_numbers

typedef enum {
$statuses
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

typedef struct {
$config
} ${name}_config;

/* What each step needs of the settings and the set-point. prepare() in $name.c has the formulas. */
typedef struct {
$derived
} ${name}_derived;

/* What it carries from one sample to the next. */
typedef struct {
$state
} ${name}_state;

typedef struct {
@tunable     ${name}_config config; /* you may change this between two steps, but none of the others */
    ${name}_config settings; /* the last config that has been found to fit */
    ${name}_derived derived;
    ${name}_state state;
    bool is_configured;
} ${name}_instance;

/* Call all of these from one context, or with the sample's interrupt masked. */

/* Give the scenario's settings. */
void ${name}_defaults(${name}_config *config);

/* Get ready, enabled and at the scenario's first set-point. A null config means the defaults.
 * After BAD_CONFIG, every step keeps the gates off until another call succeeds.
 */
${name}_status ${name}_init(${name}_instance *c, const ${name}_config *config);

/* Start from the measured state at the next step. After a disable, this also clears a trip. */
void ${name}_enable(${name}_instance *c);

/* Have the next step switch the gates off. */
void ${name}_disable(${name}_instance *c);

/* Take a set-point, unless the nominal plant cannot reach it within the limits of the controls. */
${name}_status ${name}_set_point(${name}_instance *c, const ${name}_setpoint *setpoint);

/* Call it once a sample. Apply the output, with its gates_on, whatever the status is. */
${name}_status ${name}_step(
    ${name}_instance *c, const ${name}_measurement *measured, ${name}_output *output);

$counts_header

#ifdef __cplusplus
}
#endif

#endif
