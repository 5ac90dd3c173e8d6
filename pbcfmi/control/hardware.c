/* The slaves of hardware.py. The signals `io` of each are its inputs, and then its outputs. */
enum { HEALTHY, NOT_A_NUMBER, STUCK, FIXED };

typedef struct {
    int64_t count;
    double (*uniform)(void *generator);
    void *generator;
    struct { double noise, resolution, least, most; } of[];
} Sensors;

EXPORTED int sense(double t, double h, double *io, const Sensors *s) {
    for (int64_t k = 0; k < s->count; k++) {
        double value = io[k], resolution = s->of[k].resolution;
        if (s->of[k].noise) { /* This is Box and Muller's transform. */
            const double radius = sqrt(-2.0 * log(1.0 - s->uniform(s->generator)));
            value += s->of[k].noise * radius * cos(6.283185307179586 * s->uniform(s->generator));
        }
        const double zero = isfinite(s->of[k].least) ? s->of[k].least : 0;
        if (resolution) value = zero + resolution * rint((value - zero) / resolution);
        if (value < s->of[k].least) value = s->of[k].least;
        io[s->count + k] = value > s->of[k].most ? s->of[k].most : value;
    }
    return 0;
}

typedef struct { double count, has_sampled; } Failures;

/* The measurements are followed by the kind of failure and the fixed value of each. */
EXPORTED int fail(double t, double h, double *io, Failures *f) {
    const int n = f->count;
    for (int k = 0; k < n; k++) {
        const double kind = io[n + 2 * k], fixed = io[n + 2 * k + 1];
        if (kind == HEALTHY || (kind == STUCK && !f->has_sampled)) io[3 * n + k] = io[k];
        else if (kind != STUCK) io[3 * n + k] = kind == FIXED ? fixed : NAN;
    }
    f->has_sampled = 1;
    return 0;
}

typedef struct { double signals, length, values[]; } Queue;

EXPORTED int delay(double t, double h, double *io, Queue *queue) {
    const int m = queue->signals, kept = queue->length - m;
    for (int k = 0; k < m; k++) io[m + k] = queue->values[k];
    for (int k = 0; k < kept + m; k++) queue->values[k] = k < kept ? queue->values[k + m] : io[k - kept];
    return 0;
}
