/* Misuses an exported boost controller that rests at 24 V. Returns the line of a check that fails. */
#include <math.h>
#include <string.h>

#include "controller.h"

#define CHECK(condition) \
    if (!(condition)) return __LINE__

int main(void) {
    controller_instance c, twin;
    controller_config config;
    controller_output output, wanted;
    CHECK(controller_init(&c, 0) == CONTROLLER_OK && controller_init(&twin, 0) == CONTROLLER_OK);
    const controller_measurement rest = {c.state.z_star[0], 24};
    const controller_measurement broken[] = {{NAN, 24}, {4, INFINITY}, {-INFINITY, INFINITY}};

    /* Before any good sample, the safe output is the control that holds the set-point. */
    CHECK(controller_step(&c, &broken[0], &output) == CONTROLLER_BAD_MEASUREMENT);
    CHECK(output.u == c.state.u_star[0]);
    for (int k = 0; k < 30; k++) {
        CHECK(controller_step(&twin, &rest, &wanted) == CONTROLLER_OK);
        CHECK(controller_step(&c, &rest, &output) == CONTROLLER_OK);
        CHECK(fabs(output.u - wanted.u) < 1e-4);
        wanted = output;
        CHECK(controller_step(&c, &broken[k % 3], &output) == CONTROLLER_BAD_MEASUREMENT);
        CHECK(output.u == wanted.u);
    }

    c.config.K_P[0][0] = NAN;
    CHECK(controller_step(&c, &rest, &output) == CONTROLLER_NOT_CONVERGED && output.u == wanted.u);
    c.config = twin.config;
    CHECK(controller_step(&c, &rest, &output) == CONTROLLER_OK && fabs(output.u - wanted.u) < 1e-4);

    const controller_state before = c.state;
    CHECK(controller_set_point(&c, &(controller_setpoint){NAN}) == CONTROLLER_BAD_SETPOINT);
#ifndef TRACKS
    CHECK(controller_set_point(&c, &(controller_setpoint){5}) == CONTROLLER_BAD_SETPOINT);
    CHECK(controller_set_point(&c, &(controller_setpoint){5000}) == CONTROLLER_BAD_SETPOINT);
#endif
    CHECK(!memcmp(&before, &c.state, sizeof before));
    CHECK(controller_set_point(&c, &(controller_setpoint){26}) == CONTROLLER_OK);
    CHECK(controller_step(&c, &rest, &output) == CONTROLLER_OK && output.u > wanted.u + 0.01);

    controller_defaults(&config);
    config.delay = CONTROLLER_LONGEST_DELAY + 1;
    CHECK(controller_init(&c, &config) == CONTROLLER_BAD_CONFIG);
    CHECK(c.config.delay == twin.config.delay);
    return 0;
}
