/* A Co-Simulation step, with error control and events. Inputs are held. */

#define MAX_ATTEMPTS 100000000L
#define MOST_EVENTS 10000 /* in a row, within a millionth of a step */
/* Whether anything but the derivatives is needed between two communication points. */
#define TRACKS (N_HELD || N_WATCHES || N_LOOPS)

static inline void move_to(State *s, const Point *point) {
    s->r[TIME] = point->t;
    EACH_STATE s->r[STATES[i]] = point->x[i];
}

static inline double attempt(Instance *m, const Point *from, double h, Point *to, double *strain) {
    if (MAY_BE_STIFF && m->state.stiff) return stiff_step(&m->state, m->matrices, from, h, to);
    return explicit_step(&m->state, from, h, to, strain);
}

/* Puts the model at a point. Says whether a held value is outdated there. */
static inline bool passed_event(State *s, const Point *point, double *z) {
    move_to(s, point);
    model_variables(s->r);
    model_indicators(s->r, z);
    return outdated(s->r) >= 0;
}

/* Shortens a step that has passed an event, until it only just does. Returns its length. */
static double locate(Instance *m, const Point *from, double h, Point *to, double slack) {
    double before = 0, after = h, z[ROOM(N_INDICATORS)], z_before[ROOM(N_INDICATORS)], z_after[ROOM(N_INDICATORS)];
    Point trial;
    passed_event(&m->state, to, z_after);
    passed_event(&m->state, from, z_before);
    for (int turn = 0; after - before > slack; turn++) {
        double share = turn % 4 == 3 ? 0.5 : 1; /* a secant alone may creep */
        for (int k = 0; k < N_INDICATORS && turn % 4 != 3; k++)
            if ((z_before[k] > 0) != (z_after[k] > 0))
                share = fmin(share, z_before[k] / (z_before[k] - z_after[k]));
        const double at = fmin(fmax(before + share * (after - before), before + slack / 2), after - slack / 2);
        attempt(m, from, at, &trial, NULL);
        const bool passed = passed_event(&m->state, &trial, z);
        memcpy(passed ? z_after : z_before, z, sizeof z);
        if (passed) after = at, *to = trial;
        else before = at;
    }
    passed_event(&m->state, to, z);
    return after;
}

/* The explicit method serves until its stability, and not the error, has long bounded the step. */
static inline void note_strain(Instance *m, double strain) {
    State *s = &m->state;
    s->strained = strain > 4 ? s->strained + 1 : s->strained - (s->strained > 0);
    if (!MAY_BE_STIFF || s->strained < 30) return;
    if (!m->matrices) m->matrices = malloc(sizeof *m->matrices);
    s->stiff = m->matrices != NULL;
}

static inline void prepare_stiff(Instance *m, const Point *point, double length) {
    State *s = &m->state;
    if (!m->matrices) m->matrices = malloc(sizeof *m->matrices); /* its state may be another's */
    move_to(s, point);
    model_variables(s->r);
    if (!m->matrices || differentiate(s->r, m->matrices) * fmin(s->next_step, length) < 0.5)
        s->stiff = s->strained = 0;
}

/* Returns the state whose rate has changed its sign through infinity, or -1. */
static inline int pole_between(const State *s, const Point *from, const Point *to) {
    int pole = -1;
    double fastest = 0;
    EACH_STATE {
        const double speed = squared_share(s, i, to->x[i], fmin(fabs(from->slope[i]), fabs(to->slope[i])));
        if (from->slope[i] * to->slope[i] < 0 && speed > fastest) pole = i, fastest = speed;
    }
    if (pole < 0) return -1;
    Point end = *to, scratch;
    const Stages ends = {.x = from->x, .k0 = from->slope, .y = end.x, .k6 = end.slope};
    const double h = to->t - from->t;
    return passes_a_pole(rates_of_the_model, s->r, N_STATES, pole, from->t, h, ends, scratch.x, scratch.slope) ? pole : -1;
}

static Status give_up(Instance *m, double t, const char *reason) {
    m->state.mode = BROKEN;
    return report(m, FAILED, "Integration failed at t = %.9g: %s", t, reason);
}

static inline Status do_step(Instance *m, double t, double length) {
    State *s = &m->state;
    const double slack = 1e-3 * length + 1e-12 * fabs(t);
    REQUIRE(length > 0 && length <= DBL_MAX, "The step size must be positive, not %g.", length);
    REQUIRE(fabs(t - s->r[TIME]) <= slack, "The step starts at %.15g, but the FMU is at %.15g.", t, s->r[TIME]);
    REQUIRE(t + length - slack <= s->stop_time, "The step passes the stop time %.15g.", s->stop_time);

    Point here, next;
    double done = 0, strain = 0, quiet_since = 0, z[ROOM(N_INDICATORS)];
    if (TRACKS) {
        s->stale |= s->r[TIME] != t;
        s->r[TIME] = t;
        if (check_assertions(m) == FAILED) return FAILED;
    }
    EACH_STATE here.x[i] = s->r[STATES[i]];
    model_rates(s->r, here.t = t, here.x, here.slope);
    double reach = N_WATCHES ? horizon(s->r) : DBL_MAX;
    for (long attempts = 0, events = 0;; attempts++) {
        if (MAY_BE_STIFF && s->stiff) prepare_stiff(m, &here, length);
        const double wanted = reach < s->next_step ? reach : s->next_step;
        bool last = wanted >= length - done;
        double h = last ? length - done : wanted;
        const double error = attempt(m, &here, h, &next, last ? NULL : &strain);
        const bool accepted = error <= 1; /* false for NaN too */
        /* A step that was cut short says nothing about a longer one, and pow() is slow. */
        if (!accepted || !(last || h < s->next_step)) s->next_step = next_length(h, error);
        if (s->next_step < 1e-16 * length || attempts == MAX_ATTEMPTS)
            return give_up(m, here.t, "the solution diverges, or leaves the range where the model has one.");
        if (!accepted) continue;
        next.t = last ? t + length : t + (done + h);
        const int pole = last ? -1 : pole_between(s, &here, &next);
        if (pole >= 0) {
            s->mode = BROKEN;
            return report(m, FAILED, "The rate of %s becomes infinite at t = %.9g, so the model has no solution beyond that time.",
                          VARIABLES[STATES[pole]].name, here.t);
        }
        if (TRACKS && passed_event(s, &next, z)) {
            const double shorter = locate(m, &here, h, &next, 1e-11 * h + 8 * DBL_EPSILON * fabs(next.t));
            last &= shorter == h;
            h = shorter;
            if (!settle(s->r, false)) return give_up(m, next.t, "its switches find no state that agrees with them all.");
            model_rates(s->r, next.t, next.x, next.slope);
            if (++events % MOST_EVENTS == 0) {
                if (done - quiet_since < 1e-6 * length)
                    return give_up(m, next.t, "it chatters. Smooth the switching that does.");
                quiet_since = done;
            }
        }
        here = next;
        done += h;
        if (last) break;
        if (N_WATCHES) reach = horizon(s->r);
        if (!s->stiff) note_strain(m, strain);
    }
    move_to(s, &here);
    s->stale = !TRACKS;
    return check_assertions(m);
}
