/* $title
 *
 * Written by pbcfmi $version, in Q$fraction fixed point. See $name.md.
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_EXPORT $export /* which the source must share */
#define ${NAME}_SENSORS $sensors
#define ${NAME}_CONTROLS $m

/* The numbers by which the output names a sensor. */
$sensor_numbers

/* Each gives the word for a constant in SI, which must be inside its sensor's range. */
$conversions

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

/* What it carries from one sample to the next. */
typedef struct {
    bool has_started;   /* whether the law is in control */
    bool is_enabled;    /* as enable() and disable() have left it */
    bool is_locked_out; /* whether a measurement has fallen below its lockout */
    int misses;         /* the samples in a row that have given no control */
    int trip;           /* the status that has tripped it, or OK */
    int bad_sensor;     /* the sensor that has tripped it, or 0 */
$state
} ${name}_state;

/* The part of each sum of a step that changes only with the set-points. */
typedef struct {
$biases
} ${name}_bias;

typedef struct {
    ${name}_state state;
    ${name}_bias bias;
    const struct ${name}_gains *gains;
} ${name}_instance;

/* Call all of these from one context, or with the sample's interrupt masked. */

/* Get ready, enabled and at the scenario's first set-point. */
void ${name}_init(${name}_instance *c);

/* Start from the measured state at the next step. After a disable, this also clears a trip. */
void ${name}_enable(${name}_instance *c);

/* Have the next step switch the gates off. */
void ${name}_disable(${name}_instance *c);

/* Take a set-point. It is rounded to a count of its ADC, so that the error can settle at 0. */
void ${name}_set_point(${name}_instance *c, const ${name}_setpoint *setpoint);

/* Call it once a sample. Apply the output, with its gates_on, whatever the status is. */
${name}_status ${name}_step(
    ${name}_instance *c, const ${name}_measurement *measured, ${name}_output *output);

$counts_header

#ifdef __cplusplus
}
#endif

#endif
