/* Stepping a switched circuit exactly.
 *
 * In each configuration dx/dt = A x + b. Its ladder has the change of x over the period, over half
 * of that, and so on. Any time is a sum of those rungs, and halving finds a diode's event. Neither
 * a snubber nor an open switch makes that stiff.
 */
#define RUNGS 33
#define TICKS 4294967296.0 /* in a period; the last rung is one tick */
#define SLOTS 512
#define MOST_EVENTS 100000 /* in a period */
#define SLACK (1e-9 * PERIOD)

typedef struct {
    double change[N_X][WIDTH], area[N_X][WIDTH]; /* of x, and its integral */
} Rung;

typedef struct {
    bool is_used, has_ladder;
    Closed closed;
    Equations equations;
    int highest; /* a longer rung could step over a diode's event in a ringing */
    int lowest;  /* after a switching, this one resolves the fastest decay */
    Rung ladder[RUNGS];
} Configuration;

/* The configurations that have occurred, for the values that the parameters then had. */
struct Matrices {
    double values[N_PARAMETERS];
    Curve curves[ROOM(N_DIODES)];
    Tableau tableau;
    short filled[SLOTS], count;
    Configuration slots[SLOTS];
};

/* Return the first rung that is no longer than this time. */
static int rung_for(double time) {
    int k = 0;
    while (ldexp(PERIOD, -k) > time && k < 200) k++;
    return k;
}

/* With x changing by E (x, 1), the rung of twice the length follows by stepping twice. */
static void double_rung(const Rung *half, Rung *whole) {
    for (int i = 0; i < N_X; i++) {
        for (int j = 0; j < WIDTH; j++) {
            double change = 2 * half->change[i][j], area = 2 * half->area[i][j];
            for (int k = 0; k < N_X; k++) {
                change += half->change[i][k] * half->change[k][j];
                area += half->area[i][k] * half->change[k][j];
            }
            whole->change[i][j] = change, whole->area[i][j] = area;
        }
    }
}

static void build_ladder(Configuration *c) {
    const Equations *e = &c->equations;
    double fastest = 0, ringing = 0;
    for (int i = 0; i < N_X; i++) { /* in units of energy, the skew part bounds every frequency */
        double size = 0, skew = 0;
        for (int j = 0; j < N_X; j++) {
            const double there = e->rates[i][j], back = e->rates[j][i];
            size += fabs(there) * sqrt(e->mass[i] / e->mass[j]);
            skew += there * back < 0 ? sqrt(-there * back) : 0;
        }
        fastest = fmax(fastest, size), ringing = fmax(ringing, skew);
    }
    c->highest = (int)fmin(rung_for(0.5 / ringing), 16);
    c->lowest = (int)fmax(c->highest, fmin(rung_for(0.5 / fastest), RUNGS - 1));

    /* So short a step needs only the series up to its second power. */
    const int first = (int)fmax(RUNGS - 1, rung_for(1e-6 / fastest));
    const double h = ldexp(PERIOD, -first);
    Rung rung;
    for (int i = 0; i < N_X; i++) {
        for (int j = 0; j < WIDTH; j++) {
            double second = 0;
            for (int k = 0; k < N_X; k++) second += e->rates[i][k] * e->rates[k][j];
            rung.change[i][j] = h * (e->rates[i][j] + h / 2 * second);
            rung.area[i][j] = h * ((i == j) + h / 2 * e->rates[i][j]);
        }
    }
    for (int k = first; k >= 0; k--) {
        const Rung half = rung;
        if (k < RUNGS) c->ladder[k] = half;
        double_rung(&half, &rung);
    }
    c->has_ladder = true;
}

static void forget(Matrices *known) {
    while (known->count) known->slots[known->filled[--known->count]].is_used = false;
}

/* Return the configuration with these devices closed, or NULL if it has no solution. */
static Configuration *look_up(Matrices *known, const double *r, const Closed *closed) {
    unsigned slot = 0;
    if (known->count > SLOTS / 2) forget(known);
    for (int k = 0; k < N_DEVICES; k++) slot = 31 * slot + closed->of[k];
    for (slot %= SLOTS; known->slots[slot].is_used; slot = (slot + 1) % SLOTS) {
        if (!memcmp(&known->slots[slot].closed, closed, sizeof *closed)) return &known->slots[slot];
    }
    Configuration *c = &known->slots[slot];
    if (!find_equations(r, known->curves, closed, &known->tableau, &c->equations)) return NULL;
    c->is_used = true, c->has_ladder = false, c->closed = *closed;
    known->filled[known->count++] = slot;
    return c;
}

/* Correct one diode at a time, until all agree with the state. */
static Configuration *settled(Matrices *known, const double *r, Memory *m) {
    for (int turn = 0; turn < MOST_CORRECTIONS; turn++) {
        Configuration *c = look_up(known, r, &m->closed);
        const int wrong = c ? wrong_diode(&c->equations, m->x) : -1;
        if (wrong < 0) return c;
        correct(known->curves, &c->equations, m->x, wrong, &m->closed);
    }
    return NULL;
}

/* Go on for so many ticks, or until just past a diode's event. Return the ticks that it took. */
static long long advance(Configuration *c, double *x, long long ticks, double *integrals) {
    if (!c->has_ladder) build_ladder(c);
    double area[N_X] = {0};
    long long done = 0;
    int top = c->lowest, narrowed = 0;
    for (bool has_passed = false; done < ticks && !has_passed;) {
        const int fitting = RUNGS - 64 + __builtin_clzll(ticks - done);
        const int wanted = fitting > top ? fitting : top, k = wanted > narrowed ? wanted : narrowed;
        const Rung *rung = &c->ladder[k];
        double next[N_X];
        for (int i = 0; i < N_X; i++) next[i] = x[i] + dot(rung->change[i], x);
        has_passed = wrong_diode(&c->equations, next) >= 0;
        if (has_passed && k < RUNGS - 1) {
            narrowed = k + 1, has_passed = false;
            continue;
        }
        for (int i = 0; i < N_X; i++) area[i] += dot(rung->area[i], x);
        memcpy(x, next, sizeof next);
        done += 1LL << (RUNGS - 1 - k);
        top -= top > c->highest;
        /* Rounding can make an event vanish as it is neared, so the steps may grow again. */
        narrowed = narrowed ? narrowed - (k == RUNGS - 1) * 4 : 0;
    }
    for (int k = 0; k < N_OUTPUTS; k++) {
        const double *row = c->equations.outputs[k];
        integrals[k] += row[N_X] * (done * (PERIOD / TICKS));
        for (int j = 0; j < N_X; j++) integrals[k] += row[j] * area[j];
    }
    return done;
}

/* Return whether a gate is high, by its input or by its own carrier, and note when that changes. */
static bool is_high(const double *r, Memory *m, int j, double t, double *until) {
    const double u = r[FIRST_CONTROL + j];
    if (IS_GATED) return u != 0;
    if (t + SLACK >= m->next_rise[j]) {
        m->next_fall[j] = m->next_rise[j] + fmin(u, 1) * PERIOD;
        m->next_rise[j] += PERIOD;
    }
    const bool is_in_its_pulse = t + SLACK < m->next_fall[j];
    *until = fmin(*until, is_in_its_pulse ? m->next_fall[j] : m->next_rise[j]);
    return is_in_its_pulse;
}

/* Set the switches for the time t, and return when they may next change.
 *
 * A leg's first switch follows the gate late by the dead time, so it keeps the gate's duty cycle.
 */
static double set_switches(const double *r, Memory *m, double t) {
    double until = INFINITY;
    bool with_u[N_CONTROLS], complement[N_CONTROLS];
    for (int j = 0; j < N_CONTROLS; j++) {
        const bool high = is_high(r, m, j, t, &until);
        if (high != m->is_high[j]) *(high ? &m->rose[j] : &m->fell[j]) = t;
        m->is_high[j] = high;
        const double on = m->rose[j] + TIMINGS[j].dead_before;
        const double off = m->fell[j] + TIMINGS[j].dead_before;
        const double marks[] = {on, off, off + TIMINGS[j].dead_after}, now = t + SLACK;
        with_u[j] = high ? now >= on || now < off : now >= on && now < off;
        complement[j] = !high && now >= marks[2];
        for (int k = 0; k < 3; k++)
            if (marks[k] > now && marks[k] < until) until = marks[k];
    }
    for (int k = 0; k < N_SWITCHES; k++) {
        const Switch *s = &SWITCHES[k];
        if (s->role != WITH_U && s->role != COMPLEMENT) continue;
        const double begins = m->began + s->begins, ends = m->began + s->ends, now = t + SLACK;
        const bool is_wanted = (s->role == WITH_U ? with_u : complement)[s->control];
        const bool is_on = now < begins || now >= ends ? s->is_idle_on : is_wanted && GATES_ON;
        m->has_rectified &= is_on == m->closed.of[k];
        m->closed.of[k] = is_on;
        if (now < ends) until = fmin(until, now < begins ? begins : ends);
    }
    return until;
}

static void start(const double *r, Memory *m, double t) {
    rest(r, m);
    m->has_started = true, m->began = t;
    for (int j = 0; j < N_CONTROLS; j++)
        m->next_rise[j] = t + TIMINGS[j].phase - TIMINGS[j].dead_before;
}

static bool has_collapsed(const Matrices *known, const Closed *closed) {
    for (int k = 0; k < N_DIODES; k++) {
        const double *v = known->curves[k].v + closed->of[N_SWITCHES + k];
        if (DIODES[k].has_a_pole && v[0] < 0 && v[1] > 0) return true;
    }
    return false;
}

static bool is_rectifying(const Closed *closed) {
    for (int k = 0; k < N_DIODES; k++)
        if (!DIODES[k].shape && closed->of[N_SWITCHES + k]) return true;
    return false;
}

/* Without a bridge, a diode that blocks while a switch is on has only handed its current over. */
static bool is_in_a_pulse(const Closed *closed) {
    bool is_on = false;
    for (int k = 0; k < N_SWITCHES; k++) {
        if (SWITCHES[k].role == COMPLEMENT) return false;
        is_on |= SWITCHES[k].role == WITH_U && closed->of[k];
    }
    return is_on;
}

static Status give_up(Instance *m, double t, const char *reason) {
    m->state.mode = BROKEN;
    return report(m, FAILED, "The circuit failed at t = %.9g: %s", t, reason);
}

/* This is no part of FMI. It lets the search for a periodic steady state read and write x. */
#ifdef _WIN32
__declspec(dllexport)
#else
__attribute__((visibility("default")))
#endif
double *circuitState(Instance *m, int *size) {
    if (!m->state.memory.has_started) { /* a steady state's carriers have been running */
        start(m->state.r, &m->state.memory, m->state.r[TIME] - PERIOD);
        m->state.memory.began -= PERIOD;
    }
    *size = N_X;
    return m->state.memory.x;
}

static Status do_step(Instance *m, double t, double length) {
    Memory *memory = &m->state.memory;
    double *r = m->state.r;
    REQUIRE(isfinite(t) && length >= 0 && length < 1e9 * PERIOD,
            "Cannot step from %g by %g.", t, length);
    for (int k = FIRST_CONTROL; IS_GATED && k < FIRST_OUTPUT; k++) {
        REQUIRE(r[k] == 0 || r[k] == 1, "%s is a gate, and cannot be %g.", VARIABLES[k].name, r[k]);
    }
    const bool is_new = !m->matrices;
    if (is_new) m->matrices = calloc(1, sizeof *m->matrices);
    REQUIRE(m->matrices, "Out of memory.");
    Matrices *known = m->matrices;
    if (is_new || memcmp(known->values, r + 1, sizeof known->values)) {
        forget(known);
        memcpy(known->values, r + 1, sizeof known->values);
        for (int k = 0; k < N_DIODES; k++) fill_curve(r, &DIODES[k], &known->curves[k]);
    }
    if (!memory->has_started) start(r, memory, t);

    const double end = r[TIME] = t + length;
    Configuration *c = NULL;
    for (double now = t; now < end;) {
        const double change = set_switches(r, memory, now);
        const double then = change < end - SLACK ? change : end;
        long long ticks = (long long)((then - now) * (TICKS / PERIOD) + 0.5);
        const double most_events = MOST_EVENTS * (1 + ticks / TICKS);
        for (double events = 0; ticks > 0; events++) {
            if (!(c = settled(known, r, memory)))
                return give_up(m, now, "its diodes find no state that agrees with them all.");
            if (has_collapsed(known, &memory->closed))
                return give_up(m, now, "a load's voltage is 0, where its current is infinite. Lower "
                                       "that load, start with IC=, or divide by max(V(out), 1).");
            if (events > most_events)
                return give_up(m, now, "a diode chatters. Give it some resistance.");
            const long long done = advance(c, memory->x, ticks, r + FIRST_INTEGRAL);
            if (is_rectifying(&memory->closed)) memory->has_rectified = true;
            else if (memory->has_rectified && !is_in_a_pulse(&memory->closed))
                r[IDLE_TIME] += done * (PERIOD / TICKS);
            ticks -= done;
        }
        now = then;
    }
    for (int k = 0; c && k < N_OUTPUTS; k++)
        r[FIRST_OUTPUT + k] = dot(c->equations.outputs[k], memory->x);
    return OK;
}
