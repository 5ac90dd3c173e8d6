/* The controller's signals as arrays of doubles, in the order of their structs. */
#include "$name.h"

typedef ${name}_instance Law;
enum { LAW_SENSORS = ${NAME}_SENSORS, LAW_SETPOINTS = $count, LAW_CONTROLS = ${NAME}_CONTROLS };

static inline void init_law(Law *c) { (void)${name}_init(c, 0); }

/* Takes the set-points r and the measurements z, and gives the controls u and a status. */
static int sample_from(Law *c, bool is_enabled, const double *r, const double *z, double *u) {
    const ${name}_setpoint setpoint = {$setpoints};
    const ${name}_measurement measured = {$states};
    ${name}_output output;
    if (is_enabled != c->state.is_enabled) (is_enabled ? ${name}_enable : ${name}_disable)(c);
    const ${name}_status refused = ${name}_set_point(c, &setpoint);
    const ${name}_status failed = ${name}_step(c, &measured, &output);
$controls
    return failed ? failed : refused;
}
