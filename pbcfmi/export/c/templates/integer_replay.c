/* Replays samples, and returns 0 if every output has the bits that the Python model gave.
 *
 * Written by pbcfmi $version. Build it with $name.c, on the target or the host.
 */
#include "$name.h"

static const struct {
    ${name}_measurement measured;
    ${name}_setpoint setpoint;
    bool is_enabled;
    ${name}_status status;
    $word expected[${NAME}_CONTROLS];
@counts     ${name}_counts adc;
@counts     int32_t compare[${NAME}_CONTROLS];
} SAMPLES[] = {
$samples
};

int main(void) {
    ${name}_instance c;
    int wrong = 0;
    ${name}_init(&c);
    for (unsigned k = 0; k < sizeof SAMPLES / sizeof SAMPLES[0]; k++) {
        ${name}_output output;
        (SAMPLES[k].is_enabled ? ${name}_enable : ${name}_disable)(&c);
        ${name}_set_point(&c, &SAMPLES[k].setpoint);
@counts         ${name}_instance twin = c;
@counts         ${name}_timer timer;
@counts         wrong += ${name}_step_counts(&twin, &SAMPLES[k].adc, &timer) != SAMPLES[k].status;
        wrong += ${name}_step(&c, &SAMPLES[k].measured, &output) != SAMPLES[k].status;
$compare
    }
    return wrong != 0;
}
