
/* The scenario's sensors. Their noise is drawn as in its own run: by PCG64, and Box and Muller. */
typedef unsigned long long Word;
typedef struct {
    Word high, low;
} Sensor;

static const struct {
    double noise, resolution, least, most;
} ERRORS[LAW_SENSORS] = $errors;
static const Sensor SEEDED = $state, INCREMENT = $increment;
static const Sensor MULTIPLIER = {0x2360ed051fc65da4u, 0x4385df649fccf645u};

static Word high_product(Word a, Word b) {
    const Word half = 0xffffffffu, cross = (a >> 32) * (b & half) + ((a & half) * (b & half) >> 32);
    return (a >> 32) * (b >> 32) + (cross >> 32) + (((a & half) * (b >> 32) + (cross & half)) >> 32);
}

static double uniform(Sensor *s) {
    const Word low = s->low * MULTIPLIER.low + INCREMENT.low;
    s->high = s->high * MULTIPLIER.low + s->low * MULTIPLIER.high + INCREMENT.high
              + high_product(s->low, MULTIPLIER.low) + (low < INCREMENT.low);
    s->low = low;
    const Word folded = s->high ^ s->low, turn = s->high >> 58;
    return (double)((folded >> turn | folded << (-turn & 63)) >> 11) / 9007199254740992.0;
}

static void start_sensor(Sensor *s) { *s = SEEDED; }

static void sense(Sensor *s, const double *actual, double *z) {
    for (int k = 0; k < LAW_SENSORS; k++) {
        z[k] = actual[k];
        if (ERRORS[k].noise != 0) {
            const double radius = sqrt(-2 * log(1 - uniform(s)));
            z[k] += ERRORS[k].noise * radius * cos(6.283185307179586 * uniform(s));
        }
        const double zero = isfinite(ERRORS[k].least) ? ERRORS[k].least : 0;
        const double resolution = ERRORS[k].resolution;
        if (resolution != 0) z[k] = zero + resolution * rint((z[k] - zero) / resolution);
        if (z[k] < ERRORS[k].least) z[k] = ERRORS[k].least;
        if (z[k] > ERRORS[k].most) z[k] = ERRORS[k].most;
    }
}
