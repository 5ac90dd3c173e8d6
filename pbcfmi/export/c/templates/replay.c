/* Replays ${name}_vectors.h, on the target or the host. Returns 0 if every control matches.
 *
 * Written by pbcfmi $version. Define NO_STDIO where there is no printf.
 */
#include <math.h>
#ifndef NO_STDIO
#include <stdio.h>
#endif

#include "${name}_vectors.h"

static int differs($type found, $type expected) {
    return !(fabs$f(found - expected) <= ${NAME}_TOLERANCE);
}

int main(void) {
    ${name}_instance c;
    ${name}_config config;
    ${name}_defaults(&config);
    int wrong = ${name}_init(&c, &config) != ${NAME}_OK;
    for (int b = 0; b < ${NAME}_BURSTS; b++) {
        if (b > 0) {
            (void)${name}_set_point(&c, &BURSTS[b].samples[0].setpoint);
            c.state = BURSTS[b].state;
        }
        for (int k = 0; k < ${NAME}_BURST_LENGTH; k++) {
            const ${name}_vector *v = &BURSTS[b].samples[k];
            ${name}_output output;
            if (v->is_enabled && !c.state.is_enabled) ${name}_enable(&c);
            if (!v->is_enabled && c.state.is_enabled) ${name}_disable(&c);
            const ${name}_status refused = ${name}_set_point(&c, &v->setpoint);
            const ${name}_status failed = ${name}_step(&c, &v->measured, &output);
            wrong += (failed != ${NAME}_OK ? failed : refused) != v->status;
$compare
        }
    }
#ifndef NO_STDIO
    printf("%d of %d controls differ.\n", wrong,
           ${NAME}_BURSTS * ${NAME}_BURST_LENGTH * ${NAME}_CONTROLS);
#endif
    return wrong != 0;
}
