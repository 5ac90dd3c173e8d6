/* A board for the example on a controller's usage page: a 12-bit ADC, a timer, and a boost. */
#include <math.h>
#include <stdint.h>

#include "controller.h"

const float ADC_GAIN[] = {40.0f / 4096, 40.0f / 4096}, ADC_ZERO[] = {2048, 0};
const uint16_t TIMER_PERIOD = 8500;
bool power_up(void);
controller_status on_sample(void);

static double z[] = {1, 12};
static uint16_t compare;
static bool gates_are_on;

uint16_t adc_counts(int channel) { return lround(z[channel] / ADC_GAIN[channel] + ADC_ZERO[channel]); }
void set_compare(int channel, uint16_t counts) { compare = counts; }
void set_gates(bool are_on) { gates_are_on = are_on; }

int main(void) {
    if (!power_up()) return 1;
    for (int k = 0; k < 2000; k++) {
        const double off = gates_are_on ? 1 - (double)compare / TIMER_PERIOD : 1;
        if (on_sample() != CONTROLLER_OK) return 2;
        for (int part = 0; part < 20; part++) {
            z[0] += 2.5e-6 / 150e-6 * (12 - 0.01 * z[0] - off * z[1]);
            z[1] += 2.5e-6 / 470e-6 * (off * z[0] - 0.12 * z[1]);
        }
    }
    return fabs(z[1] - 24) < 0.03 ? 0 : 3;
}
