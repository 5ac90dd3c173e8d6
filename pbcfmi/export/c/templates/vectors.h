/* Bursts of samples from the co-simulation with $name.c in the loop. Each has the state before it.
 * Written by pbcfmi $version. They hold for the default settings.
 */
#include <math.h>

#include "$name.h"

#define ${NAME}_BURSTS $count
#define ${NAME}_BURST_LENGTH $length
#define ${NAME}_TOLERANCE $tolerance /* of a control, for another processor's rounding */

typedef struct {
    ${name}_measurement measured;
    ${name}_setpoint setpoint;
    bool is_enabled;
    ${name}_status status;
    $type expected[${NAME}_CONTROLS];
} ${name}_vector;

static const struct {
    ${name}_state state;
    ${name}_vector samples[${NAME}_BURST_LENGTH];
} BURSTS[${NAME}_BURSTS] = {
$bursts
};
