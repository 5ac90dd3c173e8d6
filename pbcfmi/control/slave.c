/* A controller as a slave of the master. Its signals `io` are its measurements, those of its numbers
 * that follow a schedule, whether it is enabled if it has a supervisor, and then its outputs.
 */
$helpers

typedef struct {
    double h, is_enabled;
    double given[$given + 1];       /* its gains and its design */
    double prepared[$prepared + 1]; /* what follows from those and from h alone */
    double state[$states];          /* the first is whether it has started */
    int64_t scheduled, places[];    /* where the scheduled numbers go in `given` */
} Memory;

#define IS_SUPERVISED $is_supervised
#define RARELY_RUN __attribute__((noinline, cold)) static

EXPORTED const int PREPARED = $prepared;

__attribute__((noinline)) static void prepare(const double *given, double h, double *prepared) {
$prepare
}

RARELY_RUN void command(const double *given, double *state, bool is_enabled) {
    double next[$states];
$command
    memcpy(state, next, sizeof next);
}

static inline bool admit(const double *given, const double *state, const double *io) {
    bool admits;
$admit
    return admits;
}

RARELY_RUN void restart(const double *given, double *state, const double *io, double h) {
    double next[$states];
$restart
    memcpy(state, next, sizeof next);
}

RARELY_RUN void stand_by(const double *given, double *state, const double *io, double *result) {
    double next[$states];
$stand_by
    memcpy(state, next, sizeof next);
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

    const double *given = m->given, *prepared = m->prepared;
    double *state = m->state, *result = io + $measured + m->scheduled + IS_SUPERVISED;
    if (IS_SUPERVISED && (result[-1] != 0) != m->is_enabled) {
        command(given, state, m->is_enabled = result[-1] != 0);
    }

    /* These lines are those of Controller.take(). */
    if (admit(given, state, io)) {
        if (!state[0]) restart(given, state, io, h);
        double next[$states];
        bool has_failed;
$step
        if (!(IS_SUPERVISED && has_failed)) {
            memcpy(state, next, sizeof next);
            return has_failed ? $failed : 0;
        }
    }
    stand_by(given, state, io, result);
    return 0;
}
