/* A circuit's tables, and the linear equations of each of its configurations. */
enum {
    FIRST_CONTROL = 1 + N_PARAMETERS,
    FIRST_OUTPUT = FIRST_CONTROL + N_CONTROLS,
    FIRST_INTEGRAL = FIRST_OUTPUT + N_OUTPUTS,
    FIRST_CORE = N_NODES + N_BRANCHES, /* among the unknowns */
    N_UNKNOWNS = FIRST_CORE + N_CORES,
    WIDTH = N_X + 1, /* of a row that acts on (x, 1) */
    N_DEVICES = N_SWITCHES + N_DIODES
};

typedef struct {
    char kind;
    int plus, minus;        /* its nodes; a reference is -1 */
    int value, resistance;  /* value references, or 0 */
    int state, core, first; /* `first` is the inductance of its core's first winding */
    double sign, R_off;
} Branch;

typedef struct {
    double v, i;
} Corner;

/* A load whose current follows its voltage counts as a diode, and has a shape in place of a model. */
typedef struct {
    int branch, Vfwd, Ron, Is, N, Rs, Ikf;
    const Corner *shape;
    int corners;
    bool has_a_pole; /* at 0 V */
} Diode;

typedef struct {
    int branch;
    enum { OFF, ON, WITH_U, COMPLEMENT } role;
    int control;
    double begins, ends; /* it follows its control between these times, and else is idle */
    bool is_idle_on;
} Switch;

typedef struct {
    double phase, dead_before, dead_after; /* in s */
} Timing;

@tables
/* A diode is a chain of straight pieces, of which piece 0 blocks. An exponential one has a corner
 * wherever its current has grown 2.5 times, which keeps it within 2 mV of the curve.
 */
#define PIECES 24
#define FIRST_CORNER 1e-4 /* A */
#define GROWTH 2.5

typedef struct {
    int count;
    double i[CORNERS], v[CORNERS]; /* piece k is from corner k to corner k + 1 */
} Curve;

static void fill_curve(const double *r, const Diode *d, Curve *c) {
    const double R_off = BRANCHES[d->branch].R_off;
    c->count = d->Is ? PIECES : 2;
    c->i[0] = c->v[0] = 0;
    if (d->shape) {
        c->count = d->corners - 1;
        for (int k = 0; k < d->corners; k++)
            c->v[k] = d->shape[k].v, c->i[k] = r[BRANCHES[d->branch].value] * d->shape[k].i;
    } else if (d->Is) {
        const double slope = r[d->N] * THERMAL_VOLTAGE;
        const double lift = 0.069 * slope; /* the chords' mean distance below the curve */
        for (int k = 2; k <= PIECES; k++) {
            c->i[k] = FIRST_CORNER * pow(GROWTH, k - 2);
            c->v[k] = slope * log1p(c->i[k] / r[d->Is]) + r[d->Rs] * c->i[k];
            c->v[k] += d->Ikf ? slope * log1p(c->i[k] / r[d->Ikf]) : 0;
            c->v[k] += c->i[k] > 10 * r[d->Is] ? lift : 0;
        }
        c->v[1] = fmax(c->v[2] - slope, 0.01 * c->v[2]);
        c->i[1] = fmin(c->v[1] / R_off, FIRST_CORNER / 2);
    } else {
        c->v[1] = fmax(r[d->Vfwd], 1e-9), c->i[1] = c->v[1] / R_off;
        c->v[2] = c->v[1] + fmax(r[d->Ron], LEAST_RESISTANCE), c->i[2] = c->i[1] + 1;
    }
}

/* What is closed: 0 or 1 for each switch, and then each diode's piece. */
typedef struct {
    unsigned short of[N_DEVICES];
} Closed;

typedef struct {
    double rates[N_X][WIDTH]; /* dx/dt */
    double outputs[N_OUTPUTS][WIDTH];
    double watched[ROOM(N_DIODES)][WIDTH]; /* a diode's current, or a load's voltage */
    double least[ROOM(N_DIODES)], most[ROOM(N_DIODES)]; /* for which each diode's piece holds */
    double mass[N_X];
} Equations;

/* Solve A X = B by Gaussian elimination, and leave X in B. */
static bool solve(int n, double A[n][n], double B[n][WIDTH]) {
    for (int i = 0; i < n; i++) {
        double largest = 0;
        for (int j = 0; j < n; j++) largest = fmax(largest, fabs(A[i][j]));
        for (int j = 0; j < n; j++) A[i][j] /= largest;
        for (int j = 0; j < WIDTH; j++) B[i][j] /= largest;
    }
    for (int k = 0; k < n; k++) {
        int pivot = k;
        for (int i = k + 1; i < n; i++)
            if (fabs(A[i][k]) > fabs(A[pivot][k])) pivot = i;
        if (!(fabs(A[pivot][k]) > 0)) return false;
        for (int j = 0; j < n + WIDTH; j++) {
            double *upper = j < n ? &A[k][j] : &B[k][j - n];
            double *lower = j < n ? &A[pivot][j] : &B[pivot][j - n];
            const double kept = *upper;
            *upper = *lower, *lower = kept;
        }
        for (int i = 0; i < n; i++) {
            if (i == k || A[i][k] == 0) continue;
            const double factor = A[i][k] / A[k][k];
            for (int j = k; j < n; j++) A[i][j] -= factor * A[k][j];
            for (int j = 0; j < WIDTH; j++) B[i][j] -= factor * B[k][j];
        }
    }
    for (int i = 0; i < n; i++)
        for (int j = 0; j < WIDTH; j++) B[i][j] /= A[i][i];
    return true;
}

typedef struct {
    double A[N_UNKNOWNS][N_UNKNOWNS], B[N_UNKNOWNS][WIDTH];
} Tableau;

/* The unknowns are the nodes' potentials, the branches' currents and the cores' voltages. */
static void fill_tableau(const double *r, const Curve *curves, const Closed *closed, Tableau *t) {
    memset(t, 0, sizeof *t);
    for (int node = 0; node < N_NODES; node++) t->A[node][node] = 1e-4 * LEAK;
    for (int k = 0; k < N_BRANCHES; k++) {
        const Branch *b = &BRANCHES[k];
        const int row = N_NODES + k;
        if (b->plus >= 0) t->A[b->plus][row] += 1, t->A[row][b->plus] += b->kind != 'I';
        if (b->minus >= 0) t->A[b->minus][row] -= 1, t->A[row][b->minus] -= b->kind != 'I';
        const double R = b->resistance ? r[b->resistance] : 0;
        t->A[row][row] = b->kind == 'V' || b->kind == 'L' ? -R : -fmax(R, LEAST_RESISTANCE);
        if (b->kind == 'V' || b->kind == 'I') t->B[row][N_X] = r[b->value];
        if (b->kind == 'I') t->A[row][row] = 1;
        if (b->kind == 'C') t->B[row][b->state] = 1;
        if (b->kind == 'L') {
            const int core = FIRST_CORE + b->core;
            const double turns = b->sign * sqrt(r[b->value] / r[b->first]);
            t->A[core][row] = turns, t->A[row][core] = -turns;
            t->A[core][core] = -LEAK, t->B[core][b->state] = 1;
        }
    }
    for (int k = 0; k < N_SWITCHES; k++) {
        const int row = N_NODES + SWITCHES[k].branch;
        if (!closed->of[k]) t->A[row][row] = -BRANCHES[SWITCHES[k].branch].R_off;
    }
    for (int k = 0; k < N_DIODES; k++) {
        const int row = N_NODES + DIODES[k].branch, piece = closed->of[N_SWITCHES + k];
        const double *i = curves[k].i + piece, *v = curves[k].v + piece;
        const double R = (v[1] - v[0]) / (i[1] - i[0]);
        if (DIODES[k].shape) { /* R may be infinite, so this is written for the current */
            for (int node = 0; node < N_NODES; node++) t->A[row][node] /= -R;
            t->A[row][row] = 1, t->B[row][N_X] = i[0] - v[0] / R;
        } else {
            t->A[row][row] = -R, t->B[row][N_X] = v[0] - R * i[0];
        }
    }
}

static bool find_equations(
    const double *r, const Curve *curves, const Closed *closed, Tableau *t, Equations *e) {
    fill_tableau(r, curves, closed, t);
    if (!solve(N_UNKNOWNS, t->A, t->B)) return false;

    for (int k = 0; k < N_BRANCHES; k++) {
        const Branch *b = &BRANCHES[k];
        const int force = b->kind == 'C' ? N_NODES + k : FIRST_CORE + b->core;
        if (b->state >= 0) memcpy(e->rates[b->state], t->B[force], sizeof e->rates[0]);
    }
    for (int j = 0; j < WIDTH; j++) {
        double x[WIDTH] = {0}, v[FIRST_CORE], y[N_OUTPUTS]; /* v has the branches' currents too */
        x[j] = 1;
        for (int k = 0; k < FIRST_CORE; k++) v[k] = t->B[k][j];
        fill_outputs(r, x, v, y);
        for (int k = 0; k < N_OUTPUTS; k++) e->outputs[k][j] = y[k];
    }
    for (int k = 0; k < N_DIODES; k++) {
        const int piece = closed->of[N_SWITCHES + k];
        const Branch *b = &BRANCHES[DIODES[k].branch];
        const double *corners = DIODES[k].shape ? curves[k].v : curves[k].i;
        for (int j = 0; j < WIDTH; j++) {
            const double plus = b->plus < 0 ? 0 : t->B[b->plus][j];
            const double minus = b->minus < 0 ? 0 : t->B[b->minus][j];
            e->watched[k][j] = DIODES[k].shape ? plus - minus : t->B[N_NODES + DIODES[k].branch][j];
        }
        /* The pieces overlap by a trace, so that rounding cannot make a diode chatter. */
        e->least[k] = piece ? corners[piece] - 1e-9 : -INFINITY;
        e->most[k] = piece + 1 < curves[k].count ? corners[piece + 1] + 1e-12 : INFINITY;
    }
    double M[N_X][N_X] = {{0}};
    fill_mass(r, M);
    for (int k = 0; k < N_X; k++) e->mass[k] = M[k][k];
    return solve(N_X, M, e->rates);
}

static inline double dot(const double *row, const double *x) {
    double sum = row[N_X];
    for (int j = 0; j < N_X; j++) sum += row[j] * x[j];
    return sum;
}

/* Return the first diode that is not on its piece, or -1. */
static inline int wrong_diode(const Equations *e, const double *x) {
    for (int k = 0; k < N_DIODES; k++) {
        const double value = dot(e->watched[k], x);
        if (value < e->least[k] || value > e->most[k]) return k;
    }
    return -1;
}

/* Move a diode to the piece that it is now on. */
static inline void correct(
    const Curve *curves, const Equations *e, const double *x, int k, Closed *c) {
    const double value = dot(e->watched[k], x);
    const double *corners = DIODES[k].shape ? curves[k].v : curves[k].i;
    int piece = 0;
    while (piece + 1 < curves[k].count && value > corners[piece + 1]) piece++;
    c->of[N_SWITCHES + k] = piece;
}

#define MOST_CORRECTIONS (100 + 20 * PIECES * N_DIODES)

typedef struct {
    bool has_started, is_high[N_CONTROLS];
    bool has_rectified; /* whether a diode has conducted since a switch last changed */
    double rose[N_CONTROLS], fell[N_CONTROLS];   /* when each gate last did */
    double next_rise[N_CONTROLS], next_fall[N_CONTROLS]; /* by its own carrier */
    double began, x[N_X];
    Closed closed;
} Memory;

/* Set the state as it is before any gate has risen. */
static void rest(const double *r, Memory *m) {
    memset(m, 0, sizeof *m);
    fill_start(r, m->x);
    for (int j = 0; j < N_CONTROLS; j++) m->rose[j] = m->fell[j] = m->next_fall[j] = -INFINITY;
    for (int k = 0; k < N_SWITCHES; k++) {
        const Switch *s = &SWITCHES[k];
        const bool is_on = s->role == ON || (s->role == COMPLEMENT && GATES_ON);
        m->closed.of[k] = s->begins > 0 ? s->is_idle_on : is_on;
    }
}

/* Give the first outputs. They are not finite if the circuit has no solution. */
static void model_start(double *r) {
    Curve curves[ROOM(N_DIODES)];
    Memory m;
    Equations e;
    Tableau *t = malloc(sizeof *t);
    bool is_solved = t != NULL;
    rest(r, &m);
    for (int k = 0; k < N_DIODES; k++) fill_curve(r, &DIODES[k], &curves[k]);
    for (int turn = 0, wrong = 0; is_solved && wrong >= 0 && turn < MOST_CORRECTIONS; turn++) {
        is_solved = find_equations(r, curves, &m.closed, t, &e);
        if (is_solved && (wrong = wrong_diode(&e, m.x)) >= 0)
            correct(curves, &e, m.x, wrong, &m.closed);
    }
    for (int k = 0; k < N_OUTPUTS; k++)
        r[FIRST_OUTPUT + k] = is_solved ? dot(e.outputs[k], m.x) : NAN;
    free(t);
}
