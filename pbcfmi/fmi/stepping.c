/* The master's loop, for any number of slaves and connections. Every signal lives in one array,
 * `values`. A slave has a stretch of it, with its inputs and then its outputs.
 */
$constants

typedef int32_t Function(double t, double h, double *io, void *memory);
/* These are as in FMI 3.0. A function of FMI 2.0 ignores the last arguments. */
typedef int32_t Access(void *instance, void *references, size_t count, double *values, size_t size);
typedef int32_t Step(void *instance, double t, double h, int32_t no_rollback, int64_t *event,
                     int64_t *terminate, int64_t *early_return, int64_t *time_reached);

typedef struct {
    int64_t kind, sampled, every, countdown, status;
    int64_t rigid; /* whether its steps must all have the same length, to the last bit */
    void *step, *instance, *set_references, *get_references;
    Access *setter, *getter;
    int64_t first, inputs, outputs; /* its stretch of `values` */
    int64_t checked;                /* so many of its outputs must be finite */
    int64_t first_link, last_link;
    /* Its schedule has rows in `table`: the time, whether it is a ramp, the values and the slopes. */
    int64_t row, row_applied, first_target, targets;
    int64_t modulator; /* the place of the slave that sets its gates, or 0 */
    double time;
} Slave;

typedef struct {
    double start, stop, step;
    int64_t k, steps, jacobi, log_every, to_log, rows;
    int64_t first_modulator;
    int64_t is_paced; /* whether that modulator ends each step. The next then begins at `time` */
    double time;
    int64_t sampled; /* whether step k was broken off after its sample, and goes on from there */
} Run;

typedef struct {
    Run *run;
    Slave *slaves;
    double *values;
    const int64_t *links;
    const double *table;
    int64_t *flags;
    const int64_t *logged;
    double *log;
    int64_t slave_count, logged_count;
} System;

#define INLINE static inline __attribute__((always_inline))

/* Copy to a slave's inputs the outputs that they are connected to. */
INLINE void gather(const System *s, const Slave *slave) {
    for (int64_t link = slave->first_link; link < slave->last_link; link += 2) {
        s->values[s->links[link + 1]] = s->values[s->links[link]];
    }
}

/* Move to the row of the schedule that holds at t, and return when that row ends. */
INLINE double next_knot(const System *s, Slave *slave, double t) {
    const int64_t width = 2 + 2 * slave->targets;
    while (s->table[slave->row + width] <= t) slave->row += width;
    return s->table[slave->row + width];
}

INLINE void apply_schedule(const System *s, Slave *slave, double t) {
    const double *row = s->table + slave->row, *values = row + 2, *slopes = values + slave->targets;
    if (slave->row == slave->row_applied && row[1] == 0) return;
    slave->row_applied = slave->row;
    for (int64_t i = 0; i < slave->targets; i++) {
        s->values[s->links[slave->first_target + i]] = values[i] + slopes[i] * (t - row[0]);
    }
}

/* Set the inputs of an FMU, step it, and get its outputs. */
INLINE int32_t step_fmu(const Slave *slave, double *io, int64_t *flags, double t, double h) {
    void *instance = slave->instance;
    const size_t n = slave->inputs, m = slave->outputs;
    int32_t status = 0;
    if (n) status = slave->setter(instance, slave->set_references, n, io, n);
    if (status >= DISCARD) return status;
    flags[1] = 0;
    status = ((Step *)slave->step)(instance, t, h, 1, flags, flags + 1, flags + 2, flags + 3);
    const int ends = status <= DISCARD && flags[1] != 0;
    if ((status < DISCARD || ends) && m) {
        status = slave->getter(instance, slave->get_references, m, io + n, m);
    }
    return ends && status <= DISCARD ? ENDED : status;
}

/* Step a slave, and return whether the run can go on. An FMI warning does not stop it. */
INLINE int call(const System *s, Slave *slave, double t, double h) {
    double *io = s->values + slave->first;
    slave->status = slave->kind == FUNCTION
                        ? ((Function *)slave->step)(t, h, io, slave->instance)
                        : step_fmu(slave, io, s->flags, t, h);
    if (slave->status >= DISCARD) return slave->status == DUE;
    for (int64_t i = slave->inputs; i < slave->inputs + slave->checked; i++) {
        if (!(fabs(io[i]) < INFINITY)) return slave->status = NOT_FINITE, 0;
    }
    return 1;
}

/* These are a modulator's first outputs. */
enum { NEXT_INSTANT, END_OF_THE_STEP, IS_LOGGED };

INLINE const double *outputs_of(const System *s, const Slave *slave) {
    return s->values + slave->first + slave->inputs;
}

INLINE void log_row(const System *s, double t) {
    double *row = s->log + s->run->rows++ * (1 + s->logged_count);
    row[0] = t;
    for (int64_t i = 0; i < s->logged_count; i++) row[i + 1] = s->values[s->logged[i]];
}

/* Take a continuous slave to `end`, with a stop at each knot and wherever its modulator asks. */
INLINE int carry(const System *s, Slave *slave, double end, int is_logging) {
    /* A slow slave takes its inputs early and steps late, so that none sees its future. */
    const int steps = slave->countdown == 0 || end == s->run->stop;
    Slave *const modulator = slave->modulator ? s->slaves + slave->modulator : NULL;
    const double *const asked = modulator ? outputs_of(s, modulator) : NULL;
    while ((steps && slave->time < end) || slave->status == DUE) {
        const double now = slave->time, knot = next_knot(s, slave, now);
        double then = slave->status == DUE ? now : knot < end ? knot : end;
        if (modulator && asked[NEXT_INSTANT] < then) then = asked[NEXT_INSTANT];
        /* Over a ramp, the middle value gives the input's exact mean. */
        apply_schedule(s, slave, 0.5 * (now + then));
        if (!call(s, slave, now, slave->rigid ? slave->every * s->run->step : then - now)) return 0;
        slave->time = then;
        if (modulator && then > now && (then == asked[NEXT_INSTANT] || then == end)) {
            gather(s, modulator);
            call(s, modulator, then, 0);
            if (then == end) continue;
            gather(s, slave);
            if (asked[IS_LOGGED] != 0 && is_logging) log_row(s, then);
        }
    }
    return 1;
}

/* Go on up to sample `until`. Returns the index of the slave that failed, or -1.
 *
 * The sampled slaves come first, in the order in which they feed each other.
 */
EXPORTED int advance(const System *given, int64_t until) {
    const System copy = *given, *s = &copy; /* No slave can change a copy, so it stays at hand. */
    Run *run = s->run;
    Slave *const first = s->slaves, *const beyond = first + run->first_modulator, *continuous = first;
    while (continuous < beyond && continuous->sampled) continuous++;

    for (int64_t k = run->k; k < until; k++) {
        const int is_last = k == run->steps, is_held = run->jacobi && k > 0;
        const int is_resumed = run->sampled != 0;
        const double t = is_last ? run->stop : run->is_paced ? run->time : run->start + k * run->step;
        double end = k + 1 >= run->steps ? run->stop : run->start + (k + 1) * run->step;
        run->k = k, run->sampled = 0;

        if (!is_resumed) {
            for (Slave *slave = first; is_held && slave < beyond; slave++) {
                if (slave->countdown == 0) gather(s, slave);
            }
            for (Slave *slave = first; slave < continuous; slave++) {
                if (slave->countdown == 0) {
                    slave->countdown = slave->every, slave->time = t;
                    if (!is_held) gather(s, slave);
                    next_knot(s, slave, t);
                    apply_schedule(s, slave, t);
                    if (!call(s, slave, t, slave->every * run->step)) return slave - first;
                }
                slave->countdown--;
            }
            for (Slave *modulator = beyond; modulator < first + s->slave_count; modulator++) {
                gather(s, modulator);
                if (!call(s, modulator, modulator->time = t, run->step)) return modulator - first;
            }
            if (run->is_paced && !is_last) {
                end = run->time = outputs_of(s, beyond)[END_OF_THE_STEP];
                if (end > run->stop - 1e-6 * run->step) end = run->stop, run->steps = k + 1;
            }
        }

        const int is_logging = (run->to_log == 0 || is_last) && !is_resumed;
        run->to_log = is_logging ? run->log_every - 1 : run->to_log - 1;
        if (is_logging) log_row(s, t);
        if (is_last) break;

        if (run->jacobi && !is_held && !is_resumed) {
            for (Slave *slave = continuous; slave < beyond; slave++) gather(s, slave);
        }
        for (Slave *slave = continuous; slave < beyond; slave++) {
            if (slave->countdown == 0) {
                slave->countdown = slave->every;
                if (!run->jacobi) gather(s, slave);
            }
            slave->countdown--;
            if (!carry(s, slave, end, is_logging)) return slave - first;
        }
    }
    run->k = until;
    return -1;
}
