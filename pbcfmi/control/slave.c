/* A controller as a slave of the master. Its signals `io` are its readings, then those of
 * its numbers that follow a schedule, and then its outputs.
 */
$helpers

typedef struct {
    double h;
    double given[$given + 1];       /* its gains and its design */
    double prepared[$prepared + 1]; /* what follows from those and from h alone */
    double state[$states];
    int64_t scheduled, places[];    /* where the scheduled numbers go in `given` */
} Memory;

EXPORTED const int PREPARED = $prepared;

__attribute__((noinline)) static void prepare(const double *given, double h, double *prepared) {
$prepare
}

EXPORTED int step(double t, double h, double *restrict io, Memory *restrict m) {
    int has_changed = h != m->h;
    for (int64_t k = 0; k < m->scheduled; k++) {
        if (m->given[m->places[k]] != io[$measured + k]) {
            m->given[m->places[k]] = io[$measured + k];
            has_changed = 1;
        }
    }
    if (has_changed) prepare(m->given, m->h = h, m->prepared);

    const double *given = m->given, *prepared = m->prepared, *state = m->state;
    double next[$states], *result = io + $measured + m->scheduled, has_failed;
$step
    memcpy(m->state, next, sizeof next);
    return has_failed ? $failed : 0;
}
