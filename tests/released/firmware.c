/* Firmware for a 12 V to 24 V boost, as it was written against the header of release 06399a8.
 * Never adapt it to a later header. It returns the line of a check that fails.
 */
#include <math.h>

#include "controller.h"

#define CHECK(condition) \
    if (!(condition)) return __LINE__

static controller_instance c;
static controller_output output = {.u = 0.5};
static double i_L = 6.4, v_C = 24, peak;

/* The converter over some samples of 10 us. The PWM takes each control a sample late. */
static controller_status run(int samples, double load) {
    peak = 0;
    for (int k = 0; k < samples; k++) {
        const controller_measurement measured = {.i_L = i_L, .v_C = v_C};
        const double off = 1 - output.u;
        const controller_status status = controller_step(&c, &measured, &output);
        if (status != CONTROLLER_OK) return status;
        for (int part = 0; part < 100; part++) {
            i_L += 1e-7 / 47e-6 * (12 - 0.01 * i_L - off * v_C);
            v_C += 1e-7 / 220e-6 * (off * i_L - 0.05 * v_C - load);
        }
        peak = fmax(peak, i_L);
    }
    return CONTROLLER_OK;
}

int main(void) {
    controller_config config;
    controller_defaults(&config);
    CHECK(config.step == 1e-5 && config.delay == 1 && config.delay <= CONTROLLER_LONGEST_DELAY);
    CHECK(CONTROLLER_STATES == 2 && CONTROLLER_CONTROLS == 1 && config.limit[0] == 12);
    config.K_P[0][0] *= 0.9;
    config.K_I[0][0] *= 0.9;
    config.K_D[0][0] = 1e-10;
    config.K_L[0][0] *= 1.1;
    config.steepness = 1.1;
    config.tau = 2e-5;
    config.estimator = 800;
    config.ramp[0] = 2e3;
    config.low[0] = 0.05;
    config.high[0] = 0.85;
    CHECK(controller_init(&c, &config) == CONTROLLER_OK);

    /* It regulates under a load that it was not told of. */
    CHECK(run(1000, 3) == CONTROLLER_OK && fabs(v_C - 24) < 0.01);
    CHECK(!output.limiting && !output.unreachable);

    /* A new set-point is met along the ramp. */
    const controller_setpoint higher = {.v_C = 28};
    CHECK(controller_set_point(&c, &higher) == CONTROLLER_OK);
    CHECK(run(100, 3) == CONTROLLER_OK && 25 < v_C && v_C < 26);
    CHECK(run(900, 3) == CONTROLLER_OK && fabs(v_C - 28) < 0.01);

    /* The limit may change between steps, and holds in an overload. */
    c.config.limit[0] = 11;
    CHECK(run(1000, 5) == CONTROLLER_OK && output.limiting && peak < 11.2);
    CHECK(run(1000, 2) == CONTROLLER_OK && fabs(v_C - 28) < 0.01);

    const controller_measurement broken = {.i_L = NAN, .v_C = 28};
    const controller_setpoint absurd = {.v_C = INFINITY};
    CHECK(controller_step(&c, &broken, &output) == CONTROLLER_BAD_MEASUREMENT && isfinite(output.u));
    CHECK(controller_set_point(&c, &absurd) == CONTROLLER_BAD_SETPOINT);
    config.step = 0;
    CHECK(controller_init(&c, &config) == CONTROLLER_BAD_CONFIG);
    CHECK(CONTROLLER_OK == 0 && CONTROLLER_NOT_CONVERGED == 2);
    return 0;
}
