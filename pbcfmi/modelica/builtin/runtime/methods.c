/* One step from x to y, by a method with an error estimate. Each returns that error, squared
   and in tolerances, and leaves the slope at y. */

#define EACH_STATE for (int i = 0; i < N_STATES; i++)

typedef struct {
    double t, x[ROOM(N_STATES)], slope[ROOM(N_STATES)];
} Point;

static inline double squared_share(const State *s, int i, double x, double error) {
    const double share = error / (s->tolerance * (VARIABLES[STATES[i]].nominal + fabs(x)));
    return share * share / ROOM(N_STATES);
}

static inline int rates_of_the_model(const void *r, double t, const double *x, double *dx) {
    model_rates(r, t, x, dx);
    return 0;
}

/* `strain`, if asked for, is the step times the fastest rate, squared. */
static inline double explicit_step(const State *s, const Point *from, double h, Point *to, double *strain) {
    double k[6][ROOM(N_STATES)], sum = 0, rise = 0, run = 0;
    const Stages stages = {from->x, from->slope, to->x, to->slope, k[0], k[1], k[2], k[3], k[4], k[5]};
    dormand_prince(rates_of_the_model, s->r, N_STATES, from->t, h, to->t = from->t + h, stages);
    EACH_STATE sum += squared_share(s, i, from->x[i], step_error(stages, h, i));
    if (strain) {
        EACH_STATE {
            rise += squared_share(s, i, from->x[i], h * (stages.k6[i] - stages.k5[i]));
            run += squared_share(s, i, from->x[i], stages.y[i] - stages.w[i]);
        }
        *strain = run > 0 ? rise / run : 0;
    }
    return sum;
}

/* The stiff method needs two matrices; larger models do without it. */
#define MAY_BE_STIFF (N_STATES > 0 && N_STATES <= 1000)
#define MATRIX_ROOM (MAY_BE_STIFF ? N_STATES * N_STATES : 1)
#define STAGES 5

struct Matrices {
    double jacobian[MATRIX_ROOM], factors[MATRIX_ROOM], drift[ROOM(N_STATES)];
};

/* The slopes' derivatives by the states and by time, where r is. Returns a bound on the fastest rate. */
static inline double differentiate(const double *r, Matrices *m) {
    double d[N_VALUES] = {0}, largest = 0;
    d[TIME] = 1;
    model_tangent(r, d);
    EACH_STATE m->drift[i] = isfinite(d[RATES[i]]) ? d[RATES[i]] : 0;
    d[TIME] = 0;
    for (int j = 0; j < N_STATES; j++) {
        d[STATES[j]] = 1;
        model_tangent(r, d);
        d[STATES[j]] = 0;
        EACH_STATE m->jacobian[i * N_STATES + j] = isfinite(d[RATES[i]]) ? d[RATES[i]] : 0;
    }
    /* Products across the diagonal do not depend on the states' units. */
    EACH_STATE for (int j = 0; j <= i; j++)
        largest = greatest(largest, fabs(m->jacobian[i * N_STATES + j] * m->jacobian[j * N_STATES + i]));
    return sqrt(largest);
}

/* The linearly implicit Euler method in 1 to STAGES parts, extrapolated to that order. */
static inline double stiff_step(const State *s, Matrices *m, const Point *from, double h, Point *to) {
    double table[STAGES][ROOM(N_STATES)], change[ROOM(N_STATES)], sum = 0;
    int pivots[ROOM(N_STATES)];
    for (int parts = 1; parts <= STAGES; parts++) {
        const double part = h / parts;
        double *moved = table[parts - 1];
        for (int k = 0; k < MATRIX_ROOM; k++) m->factors[k] = -part * m->jacobian[k];
        EACH_STATE m->factors[i * N_STATES + i] += 1, moved[i] = 0;
        if (!factorise(m->factors, N_STATES, pivots, change)) return NAN;
        for (int k = 0; k < parts; k++) {
            EACH_STATE to->x[i] = from->x[i] + moved[i], change[i] = from->slope[i];
            if (k) model_rates(s->r, from->t + k * part, to->x, change);
            EACH_STATE change[i] = part * (change[i] + part * m->drift[i]);
            substitute(m->factors, N_STATES, pivots, change);
            EACH_STATE moved[i] += change[i];
        }
        for (int k = parts - 1; k > 0; k--)
            EACH_STATE table[k - 1][i] = table[k][i] + (table[k][i] - table[k - 1][i]) * k / (parts - k);
    }
    EACH_STATE {
        to->x[i] = from->x[i] + table[0][i];
        sum += squared_share(s, i, from->x[i], table[0][i] - table[1][i]);
    }
    model_rates(s->r, to->t = from->t + h, to->x, to->slope);
    EACH_STATE if (!isfinite(to->slope[i])) return NAN;
    return sum;
}
