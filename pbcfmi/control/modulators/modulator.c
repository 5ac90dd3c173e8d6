/* A timer and its ADC. The master calls this as each step begins, and then with h = 0 at each
 * instant that it asks for. slave.py has the order of its signals.
 */
enum { DUTY, PEAK_CURRENT, PHASE_SHIFT, FREQUENCY };
enum { CENTRED, TRAILING, STRADDLING };
enum { AT_A_FRACTION, MID_ON, MEAN };

typedef struct {
    double phase, width; /* in periods */
    double dead_time;    /* in s; it shortens the width */
    double is_shifted;
} Gate;

typedef struct {
    double value, area_before; /* at the last call, and as the sampled period began */
} Watch;

typedef struct {
    int64_t type, edge, sampling, periods, sampled_period;
    int64_t controls, gates, watched, current;
    int64_t integrated;        /* so many of the watched signals come with their exact integrals */
    int64_t marks, logs_marks; /* so many more stops in each period trace the waveforms */
    double sample_at, ramp, min_pulse, counts, longest_duty;

    int64_t period, has_sampled, has_tripped, has_begun;
    double began, length, last; /* the step's start, a period's length, and the last call */
    double next_mark;
    double gap;                 /* from the current to its threshold, at the last call */
} Modulator;

typedef struct {
    const double *u, *y, *integrals;
    double *next, *end, *is_logged, *is_sample, *gates, *applied, *samples, *areas;
} Signals;

static Signals signals_of(const Modulator *m, double *io) {
    double *y = io + m->controls, *out = y + m->watched + m->integrated;
    double *applied = out + 4 + m->gates, *samples = applied + m->controls;
    return (Signals){io, y, y + m->watched, out, out + 1, out + 2, out + 3, out + 4,
                     applied, samples, samples + m->watched};
}

static double wrapped(double fraction) { return fraction - floor(fraction); }

/* Return the control as the timer can make it. `period` is the nominal one. */
static double realised(const Modulator *m, double u, double period) {
    if (m->type == FREQUENCY)
        return m->counts ? m->counts / period / fmax(round(m->counts / period / u), 1) : u;
    if (m->counts) u = round(u * m->counts) / m->counts;
    return m->type != DUTY ? u : u * period < m->min_pulse || u < 0 ? 0 : u > 1 ? 1 : u;
}

/* Find when a gate rises and falls, in periods. */
static void pulse(const Modulator *m, const Gate *gate, double u, double *rise, double *fall) {
    if (m->type == DUTY && m->edge == CENTRED) *rise = 0.5 * (1 - u), *fall = 0.5 * (1 + u);
    else if (m->type == DUTY && m->edge == STRADDLING) *rise = -0.5 * u, *fall = 0.5 * u;
    else if (m->type == DUTY) *rise = 0, *fall = u;
    else if (m->type == PEAK_CURRENT) *rise = 0, *fall = m->has_tripped ? 0 : m->longest_duty;
    else *rise = gate->is_shifted * u, *fall = *rise + gate->width - gate->dead_time / m->length;
}

/* Compare the current with its threshold, and return when to look again.
 *
 * An FMU cannot step back, so the crossing is neared from below, by the secant method.
 */
static double compare(Modulator *m, const Signals *s, double t, double elapsed, double slack) {
    const double gap = s->applied[0] - m->ramp * elapsed - s->y[m->current], before = m->gap;
    const double blanking = fmax(m->min_pulse, 1e-7 * m->length);
    m->gap = gap;
    if (elapsed < blanking - slack) return t + blanking - elapsed;
    const bool has_a_slope = elapsed > blanking + slack && before > gap;
    const double left = has_a_slope ? gap * (t - m->last) / (before - gap) : 1e-2 * m->length;
    m->has_tripped = gap <= 0 || left <= 2 * slack;
    return t + fmin(left > 1e-4 * m->length ? 0.9 * left : left, m->length / 8);
}

/* Sample if it is time to, and else return when that will be. */
static double sample(Modulator *m, const Signals *s, const Watch *watches, double now) {
    if (m->has_sampled || m->period != m->sampled_period) return INFINITY;
    const double middle = m->edge == TRAILING ? 0.5 * s->applied[0] : m->edge == CENTRED ? 0.5 : 0;
    const double fraction = m->sampling == MID_ON ? middle : m->sample_at;
    const double instant = m->began + (m->period + fraction) * m->length;
    if (now < instant) return instant;
    for (int k = 0; k < m->watched; k++) {
        const double mean = (s->areas[k] - watches[k].area_before) / m->length;
        s->samples[k] = m->sampling == MEAN ? mean : s->y[k];
    }
    m->has_sampled = 1;
    return INFINITY;
}

EXPORTED int modulate(double t, double h, double *io, Modulator *m) {
    const Signals s = signals_of(m, io);
    const Gate *gates = (Gate *)(m + 1);
    Watch *watches = (Watch *)(gates + m->gates);
    double slack = 1e-9 * m->length + 1e-15 * fabs(t);

    for (int k = 0; k < m->watched; k++) {
        const double trapezoid = h > 0 ? 0 : 0.5 * (watches[k].value + s.y[k]) * (t - m->last);
        s.areas[k] = k < m->integrated ? s.integrals[k] : s.areas[k] + trapezoid;
        watches[k].value = s.y[k];
    }
    bool is_a_new_period = h > 0;
    *s.is_sample = h > 0 && (!m->has_begun || t + 1e3 * slack >= *s.end);
    if (h > 0) {
        for (int j = 0; j < m->controls; j++) s.applied[j] = realised(m, s.u[j], h / m->periods);
        m->length = m->type == FREQUENCY ? 1 / s.applied[0] : h / m->periods;
        if (!(m->length > 0 && m->length < INFINITY)) return 3;
        m->began = t, m->period = m->has_sampled = 0, m->has_begun = 1;
        *s.end = t + m->periods * m->length, slack = 1e-9 * m->length + 1e-15 * fabs(t);
    } else if (t + slack >= m->began + (m->period + 1) * m->length) {
        sample(m, &s, watches, t + slack);
        if (m->period + 1 == m->periods) return *s.next = INFINITY, 0;
        m->period++, is_a_new_period = true;
    }
    if (is_a_new_period) {
        for (int k = 0; k < m->watched; k++) watches[k].area_before = s.areas[k];
        m->has_tripped = 0;
    }

    /* A sample that falls on an edge is taken just before it. */
    const double start = m->began + m->period * m->length, now = t + slack;
    double next = fmin(start + m->length, sample(m, &s, watches, now));
    if (m->type == PEAK_CURRENT && !m->has_tripped && now < start + m->longest_duty * m->length) {
        const double again = compare(m, &s, t, t - start, slack);
        if (!m->has_tripped) next = fmin(next, again);
    }
    bool has_flipped = false;
    for (int j = 0; j < m->gates; j++) {
        double rise, fall;
        pulse(m, &gates[j], s.applied[m->type == DUTY ? j : 0], &rise, &fall);
        const double on = start + wrapped(gates[j].phase + rise) * m->length;
        const double off = start + wrapped(gates[j].phase + fall) * m->length;
        bool is_high = fall - rise > 0.5;
        if (0 < fall - rise && fall - rise < 1 && on != off) {
            is_high = on < off ? now >= on && now < off : now < off || now >= on;
            next = fmin(next, fmin(on > now ? on : INFINITY, off > now ? off : INFINITY));
        }
        has_flipped |= s.gates[j] != is_high;
        s.gates[j] = is_high;
    }
    *s.is_logged = has_flipped || (m->logs_marks && now >= m->next_mark);
    if (m->marks) { /* An output may jump at an edge, so one stop comes just after that. */
        const double spacing = m->length / m->marks;
        m->next_mark = start + spacing * (floor((now - start) / spacing) + 1);
        if (has_flipped || is_a_new_period) m->next_mark = fmin(m->next_mark, t + 1e-6 * m->length);
        next = fmin(next, m->next_mark);
    }
    *s.next = next + slack < *s.end ? next : INFINITY;
    m->last = t;
    return 0;
}
