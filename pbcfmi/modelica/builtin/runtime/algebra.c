/* Linear and nonlinear systems of equations. */

/* Gaussian elimination with scaled row pivoting, in place. `scale` is scratch space. */
static inline bool factorise(double *a, int n, int *pivots, double *scale) {
    for (int i = 0; i < n; i++) {
        scale[i] = 0;
        for (int j = 0; j < n; j++) scale[i] = greatest(scale[i], fabs(a[i * n + j]));
        if (!(scale[i] > 0 && scale[i] <= DBL_MAX)) return false;
    }
    for (int k = 0; k < n; k++) {
        int best = k;
        for (int i = k + 1; i < n; i++)
            if (fabs(a[i * n + k]) / scale[i] > fabs(a[best * n + k]) / scale[best]) best = i;
        if (a[best * n + k] == 0) return false;
        pivots[k] = best;
        scale[best] = scale[k];
        for (int j = k; j < n; j++) {
            const double kept = a[k * n + j];
            a[k * n + j] = a[best * n + j];
            a[best * n + j] = kept;
        }
        for (int i = k + 1; i < n; i++) {
            const double factor = a[i * n + k] /= a[k * n + k];
            if (factor != 0)
                for (int j = k + 1; j < n; j++) a[i * n + j] -= factor * a[k * n + j];
        }
    }
    return true;
}

/* Turns the right-hand side b into the solution. */
static inline void substitute(const double *a, int n, const int *pivots, double *b) {
    for (int k = 0; k < n; k++) {
        const double value = b[pivots[k]];
        b[pivots[k]] = b[k];
        b[k] = value;
        for (int i = k + 1; i < n; i++) b[i] -= a[i * n + k] * value;
    }
    for (int i = n - 1; i >= 0; i--) {
        for (int j = i + 1; j < n; j++) b[i] -= a[i * n + j] * b[j];
        b[i] /= a[i * n + i];
    }
}

/* Writes the residuals f at x, and those of their slopes that are not 0. */
typedef void Loop(const double *knowns, const double *x, double *f, double *slopes);

typedef struct {
    double f[LARGEST_LOOP], slopes[LARGEST_LOOP * LARGEST_LOOP];
    int pivots[LARGEST_LOOP];
} Linearised;

static inline bool linearise(Loop *loop, const double *knowns, int n, const double *x, Linearised *at) {
    double scale[LARGEST_LOOP];
    memset(at->slopes, 0, sizeof(double) * (size_t)(n * n));
    loop(knowns, x, at->f, at->slopes);
    return factorise(at->slopes, n, at->pivots, scale);
}

/* Of a step from x. An unknown below `least_size` counts as that large. */
static inline double step_size(const double *step, const double *x, int n, double least_size) {
    double size = 0;
    for (int i = 0; i < n; i++) size = greatest(size, fabs(step[i]) / (fabs(x[i]) + least_size));
    return size;
}

/* Shortens a step of Newton's method until the one after it would be shorter still. */
static inline bool damped_step(Loop *loop, const double *knowns, int n, double *x, const Linearised *at) {
    double y[LARGEST_LOOP], f[LARGEST_LOOP], unused[LARGEST_LOOP * LARGEST_LOOP];
    const double full = step_size(at->f, x, n, 1);
    for (double share = 1; share * full > 1e-15; share /= 2) {
        for (int i = 0; i < n; i++) y[i] = x[i] - share * at->f[i];
        loop(knowns, y, f, unused);
        substitute(at->slopes, n, at->pivots, f);
        if (step_size(f, x, n, 1) < full) {
            memcpy(x, y, sizeof(double) * (size_t)n);
            return true;
        }
    }
    return false;
}

/* From a guess in x to a root. Leaves NaN if it finds none. */
static inline void find_root(Loop *loop, const double *knowns, int n, double *x, bool is_linear) {
    Linearised at;
    if (is_linear) memset(x, 0, sizeof(double) * (size_t)n);
    for (int turn = 0, nudges = 0; turn < 1000; turn++) {
        if (!linearise(loop, knowns, n, x, &at)) {
            bool is_root = !is_linear;
            for (int i = 0; i < n; i++) is_root &= at.f[i] == 0;
            if (is_root) return;
            if (is_linear || nudges++ == 3) break;
            /* A guess of 0 is often where a slope is 0 or infinite. */
            for (int i = 0; i < n; i++) x[i] += 1e-3 * (i + 1) * (1 + fabs(x[i]));
            continue;
        }
        substitute(at.slopes, n, at.pivots, at.f);
        bool done = is_linear || step_size(at.f, x, n, 1e-6) < 1e-10;
        if (!done && damped_step(loop, knowns, n, x, &at)) continue;
        done |= step_size(at.f, x, n, 1) < 1e-10; /* rounding allows no better */
        if (!done) break;
        for (int i = 0; i < n; i++) x[i] -= at.f[i];
        return;
    }
    for (int i = 0; i < n; i++) x[i] = NAN;
}

/* From a change in the residuals at the root x to the change in x that undoes it. */
static inline void follow_root(Loop *loop, const double *knowns, int n, const double *x, double *change) {
    Linearised at;
    const bool regular = linearise(loop, knowns, n, x, &at);
    if (regular) substitute(at.slopes, n, at.pivots, change);
    for (int i = 0; i < n; i++) change[i] = regular ? -change[i] : NAN;
}
