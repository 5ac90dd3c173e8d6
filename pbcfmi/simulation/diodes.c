/* The slave of diodes.py. Its signals are the plant's states, the controls, whether the gates are
 * on, those of the plant's numbers that follow a schedule, and then the controls that it gives
 * and whether the gates act.
 */
$rates

typedef struct {
    double numbers[$numbers];
    int64_t delay, samples_to_wait, scheduled, places[];
} Memory;

EXPORTED int step(double t, double h, double *io, Memory *m) {
    const double *u = io + $states, *gates_on = u + $controls, *scheduled = gates_on + 1;
    double *result = io + $states + $controls + 1 + m->scheduled;

    /* The gates go off at once, but come on only when the first control acts. */
    if (!*gates_on) m->samples_to_wait = m->delay + 1;
    else if (m->samples_to_wait) m->samples_to_wait--;

    result[$controls] = !m->samples_to_wait;
    if (!m->samples_to_wait) {
        memcpy(result, u, $controls * sizeof *u);
    } else {
        for (int64_t k = 0; k < m->scheduled; k++) m->numbers[m->places[k]] = scheduled[k];
        rates(m->numbers, io, 0, result);
    }
    return 0;
}
