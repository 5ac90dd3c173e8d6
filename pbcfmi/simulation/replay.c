/* A plant's Python model, stepped on the very inputs that its FMU got. */
$rates
enum { N = $states, CONTROLS = $controls, FIRST_CONTROL = $numbers, STAGES = 6 };

/* Dormand and Prince's pair of orders 5 and 4. The last row of A gives the next state. */
static const double A[STAGES][STAGES] = {
    {1. / 5},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84},
};
static const double ERROR_WEIGHTS[STAGES + 1] = {
    71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40};

EXPORTED void (*const RATES)(const double *, const double *, double *, double *) = rates;

typedef struct {
    int64_t steps, moving, window, since_restart, has_diode;
    const double *lengths, *values; /* of each step, and of the numbers that move in it */
    const int64_t *rows, *places;   /* the row before each step; where those numbers go in p */
    const double *z, *u, *scale;
    double *p, *x, *errors, *extremes;
    void *stiff_solver;
    int (*stiff_across)(void *, double *, double);
    double tolerance, h;
} Replay;

/* Try a step of h from x to `next`. Returns the square of its error over the tolerance. */
static inline double try_step(const Replay *r, const double *x, double h, double *next) {
    double k[STAGES + 1][N], total = 0;
    rates(r->p, x, k[0], 0);
    _Pragma("clang loop unroll_count($unrolled)") for (int stage = 0; stage < STAGES; stage++) {
        for (int i = 0; i < N; i++) {
            double sum = x[i];
            for (int j = 0; j <= stage; j++) sum += h * A[stage][j] * k[j][i];
            next[i] = sum;
        }
        rates(r->p, next, k[stage + 1], 0);
    }
    for (int i = 0; i < N; i++) {
        double error = 0;
        for (int j = 0; j <= STAGES; j++) error += ERROR_WEIGHTS[j] * k[j][i];
        error *= h / (r->tolerance * (r->scale[i] + fabs(x[i])));
        total += error * error;
    }
    return total / N;
}

static inline int across(Replay *r, double *x, double length) {
    for (int attempts = 0; length > 0; attempts++) {
        const double h = r->h < length ? r->h : length;
        double next[N];
        const double error = try_step(r, x, h, next);
        if (attempts > 10000 || !(h > 0)) return 0;
        /* The power is slow, and is not needed while one step covers the whole length. */
        if (h < length || !(error <= 1)) {
            r->h = h * (error < 1e10 ? 0.9 * pow(error + 1e-8, -0.1) : 0.1);
        }
        if (error <= 1) {
            memcpy(x, next, sizeof next);
            length -= h;
        }
    }
    return 1;
}

/* Compare x with the FMU's state at the end of a row's step, and restart from that if it is due. */
static inline void compare(Replay *r, double *x, int64_t row, int is_solved) {
    const double *z = r->z + row * N, *before = z - N;
    /* The model knows no blocking diode, so such steps only restart it. */
    const int is_blocked =
        r->has_diode && (z[0] <= 0 || (before[0] <= 0 && r->u[(row - 1) * CONTROLS] < 1));
    const int is_due = ++r->since_restart == r->window;
    double *worst = r->extremes, *lowest = worst + N, *highest = lowest + N;
    for (int i = 0; i < N; i++) {
        const double error = is_blocked ? 0 : is_solved ? z[i] - x[i] : INFINITY;
        r->errors[(row - 1) * N + i] = error;
        if (!(fabs(error) <= worst[i])) worst[i] = error == error ? fabs(error) : INFINITY;
        if (z[i] < lowest[i]) lowest[i] = z[i];
        if (z[i] > highest[i]) highest[i] = z[i];
    }
    if (is_blocked || is_due || !is_solved) memcpy(x, z, N * sizeof(double));
    if (is_due) r->since_restart = 0;
}

EXPORTED void replay(Replay *r) {
    double x[N];
    memcpy(x, r->x, sizeof x);
    for (int64_t step = 0, is_solved = 1; step < r->steps; step++) {
        const int64_t row = r->rows[step];
        for (int64_t k = 0; k < r->moving; k++) r->p[r->places[k]] = r->values[step * r->moving + k];
        for (int j = 0; j < CONTROLS; j++) r->p[FIRST_CONTROL + j] = r->u[row * CONTROLS + j];
        if (r->stiff_solver) {
            memcpy(r->x, x, sizeof x);
            is_solved &= r->stiff_across(r->stiff_solver, r->x, r->lengths[step]);
            memcpy(x, r->x, sizeof x);
        } else {
            is_solved &= across(r, x, r->lengths[step]);
        }
        if (r->rows[step + 1] > row) {
            compare(r, x, row + 1, is_solved);
            if (!is_solved) r->h = INFINITY;
            is_solved = 1;
        }
    }
    memcpy(r->x, x, sizeof x);
}
