/* One step of Dormand and Prince's Runge-Kutta pair, which has the orders 5 and 4. */

/* Writes dx/dt. A result other than 0 breaks the step off. */
typedef int Rates(const void *model, double t, const double *x, double *dx);

typedef struct {
    const double *x, *k0; /* the state at the start, and its derivative */
    double *y, *k6;       /* the same at the end */
    double *k1, *k2, *k3, *k4, *k5;
    double *w; /* the state at which k5 was taken, at the time of k6 */
} Stages;

/* Steps n states by h, from t to `end`. That is t + h, in the caller's own rounding. */
static inline int dormand_prince(Rates *rates, const void *model, int n, double t, double h, double end, Stages s) {
    const double *x = s.x, *k0 = s.k0;
    double *k1 = s.k1, *k2 = s.k2, *k3 = s.k3, *k4 = s.k4, *k5 = s.k5;
    int status;
#define STAGE(time, state, rate, sum)           \
    for (int i = 0; i < n; i++) state[i] = sum; \
    if ((status = rates(model, time, state, rate))) return status
    STAGE(t + h * (1. / 5), s.w, k1, x[i] + h * (1. / 5) * k0[i]);
    STAGE(t + h * (3. / 10), s.w, k2, x[i] + h * (3. / 40) * k0[i] + h * (9. / 40) * k1[i]);
    STAGE(t + h * (4. / 5), s.w, k3, x[i] + h * (44. / 45 * k0[i] - 56. / 15 * k1[i]) + h * (32. / 9) * k2[i]);
    STAGE(t + h * (8. / 9), s.w, k4, x[i] + h * (19372. / 6561 * k0[i] - 25360. / 2187 * k1[i]
        + 64448. / 6561 * k2[i]) - h * (212. / 729) * k3[i]);
    STAGE(end, s.w, k5, x[i] + h * (9017. / 3168 * k0[i] - 355. / 33 * k1[i] + 46732. / 5247 * k2[i]
        + 49. / 176 * k3[i]) - h * (5103. / 18656) * k4[i]);
    STAGE(end, s.y, s.k6, x[i] + h * (35. / 384 * k0[i] + 500. / 1113 * k2[i] + 125. / 192 * k3[i]
        - 2187. / 6784 * k4[i]) + h * (11. / 84) * k5[i]);
#undef STAGE
    return 0;
}

/* The difference between the two orders in state i, which estimates the step's error. */
static inline double step_error(Stages s, double h, int i) {
    return h * (71. / 57600 * s.k0[i] - 71. / 16695 * s.k2[i] + 71. / 1920 * s.k3[i]
        - 17253. / 339200 * s.k4[i] + 22. / 525 * s.k5[i] - 1. / 40 * s.k6[i]);
}

/* The length to try after a step of h, given the square of its error over the tolerance. */
static inline double next_length(double h, double squared_error) {
    return h * (squared_error < 1e10 ? fmin(5, 0.9 * pow(squared_error + 1e-30, -0.1)) : 0.1);
}

/* Returns whether the rate of state i has changed its sign through infinity in a step, as P/v does
   at v = 0. Error control cannot see this, since it allows any step that ends within its tolerance
   of 0. `x` and `dx` are scratch space. */
static inline bool passes_a_pole(Rates *rates, const void *model, int n, int i, double t, double h,
                                 Stages s, double *x, double *dx) {
    /* Bisect the step. Towards a zero the rate shrinks, and towards a pole it doubles at least. */
    double low = 0, high = 1, rate_low = s.k0[i], rate_high = s.k6[i];
    for (int turn = 0; turn < 20; turn++) {
        const double middle = (low + high) / 2;
        for (int j = 0; j < n; j++) x[j] = (1 - middle) * s.x[j] + middle * s.y[j];
        if (rates(model, t + middle * h, x, dx)) return false;
        if (dx[i] / rate_low >= 1.5) low = middle, rate_low = dx[i];
        else if (dx[i] / rate_high >= 1.5) high = middle, rate_high = dx[i];
        else return false;
    }
    return true;
}
