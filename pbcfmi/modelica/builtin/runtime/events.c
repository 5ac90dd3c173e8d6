/* Values that are held between events, and how far a step may reach. */

static inline bool differ(double a, double b) { return a != b && (a == a || b == b); }

/* The first held value that the variables in r no longer give, or -1. */
static inline int outdated(const double *r) {
    double z[ROOM(N_HELD)];
    model_held(r, z);
    for (int k = 0; k < N_HELD; k++)
        if (differ(z[k], r[FIRST_HELD + k])) return k;
    return -1;
}

/* Calculates the variables, and renews the held values until the two agree. */
static inline bool settle(double *r, bool starting) {
    double z[ROOM(N_HELD)];
    if (starting) model_held(r, r + FIRST_HELD);
    for (int turn = 0;; turn++) {
        if (starting) model_start(r);
        model_variables(r);
        const int first = outdated(r);
        if (first < 0) return true;
        model_held(r, z);
        if (turn > 100 + 20 * N_HELD) break;
        /* Diodes that all change at once can go round in a circle; one at a time, they do not. */
        if (turn < 10) memcpy(r + FIRST_HELD, z, sizeof(double) * N_HELD);
        r[FIRST_HELD + first] = z[first];
    }
    /* Exactly at a diode's knee, rounding alone can keep it changing. */
    double before[ROOM(N_INDICATORS)], after[ROOM(N_INDICATORS)];
    model_indicators(r, before);
    const int first = outdated(r);
    r[FIRST_HELD + first] = z[first];
    model_variables(r);
    model_indicators(r, after);
    for (int k = 0; k < N_INDICATORS; k++)
        if ((before[k] > 0) != (after[k] > 0) && fabs(after[k] - before[k]) > 1e-9) return false;
    return true;
}

/* How far a watched value is from its next mark, in the direction in which it moves. */
static inline double to_mark(int kind, double value) {
    switch (kind) {
    case PHASE: return floor(value + 1.01) - value; /* in eighths of a turn */
    case STAIR: return floor(value + 1 + 1e-9) - value;
    case SCALE: return 0.5 * (1 + fabs(value));
    default: return value < 0 ? -value : HUGE_VAL;
    }
}

/* The time until the first watched value is due at its next mark. r must be up to date. */
static inline double horizon(const double *r) {
    double d[N_VALUES] = {0}, nearest = DBL_MAX;
    const double resolution = 4 * DBL_EPSILON * fabs(r[TIME]);
    d[TIME] = 1;
    for (int i = 0; i < N_STATES; i++) d[STATES[i]] = r[RATES[i]];
    model_tangent(r, d);
    for (int k = 0; k < N_WATCHES; k++) {
        const double value = r[FIRST_WATCH + k], speed = d[FIRST_WATCH + k];
        const double time = to_mark(WATCHES[k], speed < 0 ? -value : value) / fabs(speed);
        if (time > 1e3 * resolution + 1e-18 && time < nearest) nearest = time;
    }
    return nearest == DBL_MAX ? nearest : nearest * (1 + 1e-14) + resolution;
}
