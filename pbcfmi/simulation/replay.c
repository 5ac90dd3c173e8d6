/* A plant's Python model, stepped on the very inputs that its FMU got. */
$rates
$dormand_prince
enum { N = $states, CONTROLS = $controls, FIRST_CONTROL = $numbers };

EXPORTED void (*const RATES)(const double *, const double *, double *, double *) = rates;

typedef int Across(void *solver, double *x, double length);

typedef struct {
    int64_t steps, moving, window, since_restart, has_diode;
    const double *lengths, *values; /* of each step, and of the numbers that move in it */
    const int64_t *rows, *places;   /* the row before each step; where those numbers go in p */
    const double *z, *u, *scale;
    double *p, *x, *errors, *extremes;
    void *stiff_solver;
    Across *stiff_across;
    double tolerance, h;
} Replay;

static inline int rates_of_the_plant(const void *p, double t, const double *x, double *dx) {
    rates(p, x, dx, 0);
    return 0;
}

/* Try a step of h from x to `next`. Returns the square of its error over the tolerance. */
static inline double try_step(const Replay *r, const double *x, double h, double *next) {
    double k[8][N], total = 0;
    const Stages stages = {x, k[0], next, k[6], k[1], k[2], k[3], k[4], k[5], k[7]};
    rates(r->p, x, k[0], 0);
    dormand_prince(rates_of_the_plant, r->p, N, 0, h, h, stages);
    for (int i = 0; i < N; i++) {
        const double error = step_error(stages, h, i) / (r->tolerance * (r->scale[i] + fabs(x[i])));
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
        if (h < length || !(error <= 1)) r->h = next_length(h, error);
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
