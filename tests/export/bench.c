/* An exported controller on a boost converter. Its argument names a trial, which returns the line
 * of a check that fails.
 */
#include <math.h>
#include <string.h>

#include "controller.h"

#define CHECK(condition) \
    if (!(condition)) return __LINE__

static controller_instance c;
static controller_config config;
static controller_output output;
static controller_status status;

/* The converter. Its diode blocks while the gates are off. */
static double L = 150e-6, C = 470e-6, v_0 = 12, G = 0.09, i_L = 4.3357, v_C = 24;
static double duty = 0.5018, highest_v, lowest_v, highest_i;
static double false_current; /* what the sensor reads instead, unless this is 0 */
static int parts = 20, gates_were_on = 1;

/* The timer takes each control a sample late, and the gates go off at once. */
static void run(long samples) {
    highest_v = lowest_v = v_C, highest_i = i_L;
    for (long k = 0; k < samples; k++) {
        const controller_measurement measured = {false_current != 0 ? false_current : i_L, v_C};
        status = controller_step(&c, &measured, &output);
        const int is_switching = output.gates_on && gates_were_on;
        const double off = is_switching ? 1 - duty : 1, h = config.step / parts;
        for (int part = 0; part < parts; part++) {
            i_L += h / L * (v_0 - 0.01 * i_L - off * v_C);
            if (!is_switching && i_L < 0) i_L = 0;
            v_C += h / C * (off * i_L - G * v_C);
        }
        duty = output.u, gates_were_on = output.gates_on;
        highest_v = fmax(highest_v, v_C), lowest_v = fmin(lowest_v, v_C);
        highest_i = fmax(highest_i, i_L);
    }
}

static int is_off(controller_status reason) {
    return status == reason && !output.gates_on && output.u == 0;
}

static int regulates(double v) { return status == CONTROLLER_OK && fabs(v_C - v) < 0.02; }

static controller_status aim_at(double v) {
    const controller_setpoint setpoint = {v};
    return controller_set_point(&c, &setpoint);
}

static int never_runs(const controller_config *bad) {
    if (controller_init(&c, bad) != CONTROLLER_BAD_CONFIG) return 0;
    controller_disable(&c);
    controller_enable(&c);
    run(5);
    return is_off(CONTROLLER_BAD_CONFIG) && aim_at(25) == CONTROLLER_BAD_CONFIG;
}

#define NEVER_RUNS(member, value) \
    bad = config, bad.member = value; \
    CHECK(never_runs(&bad))

static int bad_configs(void) {
    controller_config bad;
    memset(&c, 0, sizeof c); /* as a static instance is before init */
    controller_enable(&c);
    run(5);
    CHECK(is_off(CONTROLLER_BAD_CONFIG));
    NEVER_RUNS(high[0], 0.45);
    NEVER_RUNS(high[0], 5);
    NEVER_RUNS(low[0], -0.1);
    NEVER_RUNS(K_P[0][0], NAN);
    NEVER_RUNS(K_I[0][0], -1);
    NEVER_RUNS(K_L[0][0], INFINITY);
    NEVER_RUNS(steepness, 0);
    NEVER_RUNS(estimator, -200);
    NEVER_RUNS(limit[1], 30); /* the code has no part for it */
    NEVER_RUNS(delay, CONTROLLER_LONGEST_DELAY + 1);
    NEVER_RUNS(hold_over, -1);
    NEVER_RUNS(safe_output[0], 2);
    CHECK(controller_init(&c, &config) == CONTROLLER_OK);
    run(1000);
    CHECK(regulates(24));
    return 0;
}

static int set_points(void) {
    const double unreachable[] = {3600, 5, -24, NAN, INFINITY};
    for (int k = 0; k < 5; k++) CHECK(aim_at(unreachable[k]) == CONTROLLER_BAD_SETPOINT);
    run(200);
    CHECK(regulates(24) && highest_v < 24.02);
    CHECK(aim_at(28) == CONTROLLER_OK);
    run(1000);
    CHECK(regulates(28));
    return 0;
}

static int dead_from_the_start(void) {
    false_current = NAN;
    run(1);
    CHECK(is_off(CONTROLLER_BAD_MEASUREMENT));
    run(1000);
    CHECK(is_off(CONTROLLER_TRIPPED) && highest_v < 24.3);
    return 0;
}

static int dead_in_a_short(void) {
    run(100);
    const double last = output.u;
    for (int burst = 0; burst < 5; burst++) { /* as many as hold_over do no harm */
        false_current = NAN;
        run(3);
        CHECK(status == CONTROLLER_BAD_MEASUREMENT && output.gates_on && !output.trip);
        CHECK(fabs(output.u - last) < 1e-4);
        false_current = 0;
        run(1);
        CHECK(regulates(24));
    }
    false_current = INFINITY, G = 2;
    run(4);
    CHECK(is_off(CONTROLLER_TRIPPED) && highest_i < 9);
    CHECK(output.trip == CONTROLLER_BAD_MEASUREMENT && output.bad_sensor == CONTROLLER_SENSOR_i_L);

    false_current = 0, G = 0.09;
    controller_enable(&c); /* this alone does not clear it */
    run(2000);
    CHECK(is_off(CONTROLLER_TRIPPED));
    controller_disable(&c);
    run(1);
    CHECK(is_off(CONTROLLER_TRIPPED) && output.trip == CONTROLLER_BAD_MEASUREMENT);
    controller_enable(&c);
    run(1000);
    CHECK(regulates(24) && !output.trip && !output.bad_sensor && highest_i < 9.2);
    return 0;
}

static int spike(void) {
    run(100);
    false_current = 65535;
    run(1);
    false_current = 0;
#ifdef HAS_A_RANGE
    CHECK(status == CONTROLLER_BAD_MEASUREMENT);
    run(100);
    CHECK(regulates(24) && lowest_v > 23.99 && highest_v < 24.01);
#else /* the integrator's bound lets it recover */
    run(1000);
    CHECK(regulates(24));
#endif
    return 0;
}

static int already_running(void) {
    const double lines[] = {18, 15, 13, 12, 10};
    for (int k = 0; k < 5; k++) {
        v_0 = lines[k], v_C = 24, i_L = (v_0 - sqrt(v_0 * v_0 - 0.04 * G * 576)) / 0.02;
        duty = 1 - G * v_C / i_L;
        CHECK(controller_init(&c, 0) == CONTROLLER_OK);
        run(1000);
        CHECK(regulates(24) && highest_v < 24.1 && lowest_v > 23.4);
    }
    return 0;
}

static int disabled(void) {
    run(100);
    controller_disable(&c);
    false_current = NAN; /* sensors may be unpowered meanwhile */
    run(20000);
    CHECK(is_off(CONTROLLER_DISABLED) && v_C < 12);
    false_current = 0;
    controller_enable(&c);
    run(1000);
    CHECK(regulates(24) && highest_v < 24.2 && highest_i < 9.2);
    return 0;
}

#ifndef IS_FIXED
static int changed_config(void) {
    run(100);
    c.config.K_P[0][0] = -1;
    G = 0.13;
    run(1000);
    CHECK(status == CONTROLLER_BAD_CONFIG && output.gates_on && fabs(v_C - 24) < 0.02);
    c.config = config;
    c.config.limit[0] = 5.5;
    run(1000);
    CHECK(status == CONTROLLER_OK && output.limiting && fabs(i_L - 5.5) < 0.05);
    return 0;
}
#endif

/* These two are for 700 V, at 10 us. */
static int slow_ramp(void) {
    L = 1e-3, v_0 = 400, G = 0.02, v_C = 700, i_L = 24.515, duty = 0.4289, parts = 2;
    CHECK(aim_at(760) == CONTROLLER_OK);
    run(2000000);
    CHECK(regulates(720));
    run(10000000);
    CHECK(regulates(760));
    return 0;
}

static int slow_estimator(void) {
    L = 1e-3, v_0 = 400, G = 0.02, v_C = 600, i_L = 0, duty = 0.33, parts = 2;
    run(100000);
    v_0 = 380;
    run(100000);
    CHECK(v_C < 690);
    run(12000000); /* two minutes are 15 time constants */
    CHECK(status == CONTROLLER_OK && fabs(v_C - 700) < 0.005);
    return 0;
}

#define TRIAL(name) \
    if (!strcmp(arguments[1], #name)) return name()

int main(int count, char **arguments) {
    controller_defaults(&config);
    if (count != 2 || controller_init(&c, 0) != CONTROLLER_OK) return 255;
    TRIAL(bad_configs);
    TRIAL(set_points);
    TRIAL(dead_from_the_start);
    TRIAL(dead_in_a_short);
    TRIAL(spike);
    TRIAL(already_running);
    TRIAL(disabled);
#ifndef IS_FIXED
    TRIAL(changed_config);
#endif
    TRIAL(slow_ramp);
    TRIAL(slow_estimator);
    return 255;
}
