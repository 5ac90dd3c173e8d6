/* The controller's signals as arrays of doubles, in the order of their structs. */
#include <math.h>

#include "$name.h"

typedef ${name}_instance Law;
enum { LAW_SENSORS = ${NAME}_SENSORS, LAW_SETPOINTS = $count, LAW_CONTROLS = ${NAME}_CONTROLS };

static void init_law(Law *c) { ${name}_init(c); }

/* A value that is no number gives the lowest word. */
static $word word_for(double value, double zero, double unit) {
    const double whole = floor((value - zero) / unit + 0.5);
    return whole >= INT${bits}_MIN ? fmin(whole, INT${bits}_MAX) : INT${bits}_MIN;
}

static int sample_from(Law *c, bool is_enabled, const double *r, const double *z, double *u) {
    const ${name}_setpoint setpoint = {$setpoints};
    const ${name}_measurement measured = {$states};
    ${name}_output output;
    (is_enabled ? ${name}_enable : ${name}_disable)(c);
    ${name}_set_point(c, &setpoint);
    const ${name}_status status = ${name}_step(c, &measured, &output);
$controls
    return status;
}
