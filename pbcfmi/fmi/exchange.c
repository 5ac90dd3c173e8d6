/* A communication step of a Model Exchange FMU, with its time, state and input events.
 *
 * It is integrated by Dormand and Prince's pair, or by CVODE where that is stiff. The explicit pair
 * needs no history, so a new input at every sample costs it nothing.
 */
$constants
$dormand_prince
enum {
    EVENT = -1,          /* this status only says that there is one */
    FMI_ERROR = 3,
    STRAINED_STEPS = 30, /* they cost about as much as a restart of CVODE */
    NARROW = 1000,       /* times the precision to which a crossing is located */
    MOST_STEPS = 10000000,
    CV_ONE_STEP = 2, CV_AT_STOP = 1,
};

/* FMI 2.0 and 3.0 differ here only in their names, and in arguments that a callee may ignore. */
typedef int32_t Plain(void *);
typedef int32_t WithTime(void *, double);
typedef int32_t WithArray(void *, const double *, size_t);
typedef int32_t Access(void *, void *references, size_t, const double *, size_t);
typedef int32_t Complete(void *, int32_t, int32_t *, int32_t *);
typedef int32_t Update(void *, int32_t *, int32_t *, int32_t *, int32_t *, int32_t *, double *);
typedef int32_t WithVector(void *, double, void *);
typedef int32_t CvodeStep(void *, double, void *, double *, int32_t);
typedef int32_t CvodeInterpolate(void *, double, int32_t, void *);
typedef double *VectorData(void *);

typedef struct {
    void *instance, *set_references, *get_references;
    Access *setter, *getter;
    Plain *enter_event, *leave_event;
    WithTime *set_time, *cv_stop_at;
    WithArray *set_states, *get_states, *get_rates, *get_indicators, *get_nominals;
    Complete *complete_step;
    Update *update;
    void *cvode, *cv_x, *cv_absolute;
    WithVector *cv_restart, *cv_set_tolerances;
    CvodeStep *cv_step;
    CvodeInterpolate *cv_interpolate;
    VectorData *cv_data;

    int64_t n, indicators, inputs, outputs;
    double *x, *x_before, *nominal, *absolute, *k; /* k has 9 vectors: the stages, and scratch */
    double *z, *z_before, *applied, *seen;
    int32_t *terminated; /* a flag by which the FMU may ask to end */
    int64_t is_lazy;     /* it computes what the rates do not need only when an output is read */
    int64_t recovers;    /* it can go on after an evaluation that has failed with an error */
    int64_t jumps;       /* its rates may jump at a crossing, without waiting for the event */
    double step, slack, longest, tolerance, stiff_tolerance;
    double chatter; /* the time within which too many events are one fault */

    int64_t is_starting, is_stiff;
    int64_t has_rate; /* the last stage is dx/dt at (t, x) */
    int64_t strained; /* how many explicit steps were limited by stability */
    int64_t failure;  /* the status with which the FMU has stopped the integration */
    int64_t pole;     /* the state whose rate has passed through infinity */
    int64_t steps;    /* those of the integrator, since the last event that it located */
    double t, t_before, h, h_taken, cv_origin, next_event, last_crossing;
    double past_the_jump; /* where the step that crosses a located jump must end */
} Solver;

#define EACH_STATE for (int i = 0; i < c->n; i++)
#define COPY(target, source, count) memcpy(target, source, (count) * sizeof(double))
/* Leave the function if a call has failed. An FMI warning is no failure. */
#define TRY(call) do { const int failed = call; if (failed >= DISCARD) return failed; } while (0)

static inline Stages stages_of(const Solver *c) {
    double *k = c->k;
    const int64_t n = c->n;
    return (Stages){c->x_before, k, c->x, k + 6 * n, k + n, k + 2 * n, k + 3 * n, k + 4 * n, k + 5 * n, k + 7 * n};
}

static inline double size_of(const Solver *c, const double *x, int i) { return fabs(c->nominal[i]) + fabs(x[i]); }

static inline int move_to(const Solver *c, double t, const double *x) {
    TRY(c->set_time(c->instance, t));
    return c->n ? c->set_states(c->instance, x, c->n) : 0;
}

/* DISCARD asks for a shorter step. A worse status is kept, since FMI allows no more calls then. */
static int rates(const void *solver, double t, const double *x, double *dx) {
    Solver *c = (Solver *)solver;
    EACH_STATE if (!isfinite(x[i])) return DISCARD; /* A trial stage has overflowed. */
    int status = move_to(c, t, x);
    if (status < DISCARD && c->n) status = c->get_rates(c->instance, dx, c->n);
    if (status == FMI_ERROR && c->recovers) return DISCARD;
    if (status > DISCARD) c->failure = status;
    return status < DISCARD ? 0 : status;
}

/* This is CVODE's right-hand side: 1 asks it for a shorter step, and -1 stops it. */
EXPORTED int cvode_rates(double t, void *x, void *dx, Solver *c) {
    if (c->failure) return -1;
    double *rate = c->cv_data(dx);
    if (rates(c, c->cv_origin + t, c->cv_data(x), rate)) return c->failure ? -1 : 1;
    EACH_STATE if (!isfinite(rate[i])) return 1;
    return 0;
}

/* Return whether h |lambda| is far beyond what accuracy allows. The last two stages share a time. */
static bool is_strained(const Solver *c, Stages s, double h) {
    double rise = 0, run = 0;
    EACH_STATE {
        rise += pow(h * (s.k6[i] - s.k5[i]) / size_of(c, c->x, i), 2);
        run += pow((s.y[i] - s.w[i]) / size_of(c, c->x, i), 2);
    }
    return rise > 0.25 * run;
}

static int explicit_step(Solver *c, double end) {
    const Stages s = stages_of(c);
    if (c->has_rate) COPY(c->k, s.k6, c->n);
    else TRY(rates(c, c->t, c->x, c->k));
    for (c->has_rate = 0; !c->has_rate;) {
        const bool is_last = c->h >= end - c->t;
        const double then = is_last ? end : c->t + c->h, h = then - c->t;
        /* The last step may be ever so short, as from an event to a sample just after it. */
        if (!(is_last || (h > 1e-14 * fabs(c->t) && h > 1e-20 * c->step))) return c->h = c->step, STUCK;
        double error = dormand_prince(rates, c, c->n, c->t, h, then, s) ? INFINITY : 0;
        if (c->failure) return c->failure;
        EACH_STATE error += pow(step_error(s, h, i) / (c->tolerance * size_of(c, s.x, i)), 2) / c->n;
        /* A step that was cut short says nothing about a longer one. */
        if (!(is_last && error <= 1)) c->h = next_length(h, error);
        if (!(error <= 1)) continue;
        c->t = then, c->h_taken = h, c->has_rate = 1;
        if (!is_last) c->strained += is_strained(c, s, h);
    }
    return 0;
}

static int start_cvode(Solver *c) {
    /* Counting the time from here leaves CVODE the digits to resolve a very fast transient. */
    c->is_stiff = 1, c->cv_origin = c->t;
    COPY(c->x, c->x_before, c->n);
    c->cv_restart(c->cvode, 0, c->cv_x);
    EACH_STATE c->absolute[i] = c->stiff_tolerance * fabs(c->nominal[i]); /* An event may change these. */
    c->cv_set_tolerances(c->cvode, c->stiff_tolerance, c->cv_absolute);
    return rates(c, c->t, c->x, stages_of(c).k6);
}

/* It leaves the rates at both ends in k0 and k6, as the explicit step does. */
static int implicit_step(Solver *c, double end) {
    double span = end - c->cv_origin, reached;
    c->has_rate = 0;
    COPY(c->k, stages_of(c).k6, c->n);
    c->cv_stop_at(c->cvode, span);
    const int flag = c->cv_step(c->cvode, span, c->cv_x, &reached, CV_ONE_STEP);
    if (flag < 0) return c->failure ? c->failure : STUCK;
    c->t = flag == CV_AT_STOP ? end : fmin(end, c->cv_origin + reached);
    return rates(c, c->t, c->x, stages_of(c).k6);
}

/* At a pole CVODE would keep a huge Jacobian, which scales its error estimate to nothing. */
static int check_for_a_pole(Solver *c) {
    const Stages s = stages_of(c);
    double fastest = 0, *scratch = s.w + c->n;
    EACH_STATE {
        const double speed = fmin(fabs(s.k0[i]), fabs(s.k6[i])) / size_of(c, c->x, i);
        if (s.k0[i] * s.k6[i] < 0 && speed > fastest) c->pole = i, fastest = speed;
    }
    if (fastest == 0) return 0;
    if (passes_a_pole(rates, c, c->n, c->pole, c->t_before, c->t - c->t_before, s, s.w, scratch)) return POLE;
    return c->failure ? c->failure : rates(c, c->t, c->x, scratch); /* This puts the FMU back. */
}

/* Step towards `end` from (t, x), which becomes (t_before, x_before). The FMU is left at the new x. */
static int take_step(Solver *c, double end) {
    c->t_before = c->t;
    COPY(c->x_before, c->x, c->n);
    if (!c->is_stiff && (c->strained < STRAINED_STEPS || !c->cvode)) {
        const int status = explicit_step(c, end);
        if (status != STUCK || !c->cvode) return !status && c->t < end ? check_for_a_pole(c) : status;
    }
    if (!c->is_stiff) TRY(start_cvode(c));
    TRY(implicit_step(c, end));
    return check_for_a_pole(c);
}

/* Set x to its value at a time within the last step. `change` is x less x_before at its end. */
static void interpolate(Solver *c, double t, const double *change) {
    if (c->is_stiff) {
        c->cv_interpolate(c->cvode, t - c->cv_origin, 0, c->cv_x);
        return;
    }
    const Stages s = stages_of(c);
    const double h = c->h_taken, part = (t - c->t_before) / h;
    EACH_STATE {
        const double dense = -12715105075. / 11282082432 * s.k0[i] + 87487479700. / 32700410799 * s.k2[i]
            - 10690763975. / 1880347072 * s.k3[i] + 701980252875. / 199316789632 * s.k4[i]
            - 1453857185. / 822651844 * s.k5[i] + 69997945. / 29380423 * s.k6[i];
        const double lead = h * s.k0[i] - change[i];
        const double bend = change[i] - h * s.k6[i] - lead + (1 - part) * h * dense;
        c->x[i] = s.x[i] + part * (change[i] + (1 - part) * (lead + part * bend));
    }
}

/* Read the indicators where the FMU is, and return EVENT if one has changed its side. */
static int crossing(Solver *c, double t) {
    /* Setting the time again makes a lazy FMU forget that it has computed the rates. */
    int status = c->is_lazy ? c->set_time(c->instance, t) : 0;
    if (c->is_lazy && status < DISCARD) {
        status = c->getter(c->instance, c->get_references, c->outputs, c->seen, c->outputs);
    }
    if (status < DISCARD) status = c->get_indicators(c->instance, c->z, c->indicators);
    if (status >= DISCARD) return status == FMI_ERROR && c->recovers ? DISCARD : status;
    for (int i = 0; i < c->indicators; i++) {
        if ((c->z[i] > 0) != (c->z_before[i] > 0)) return EVENT;
    }
    return 0;
}

/* Go back to just after the crossing. This bisects, since an indicator may be only a sign. */
static int locate(Solver *c) {
    double before = c->t_before, after = c->t, t = after, *change = stages_of(c).w;
    EACH_STATE change[i] = c->x[i] - c->x_before[i];
    for (bool is_done = false; !is_done;) {
        is_done = after - before <= c->slack;
        t = is_done ? after : 0.5 * (before + after);
        interpolate(c, t, change);
        TRY(move_to(c, t, c->x));
        const int status = crossing(c, t);
        TRY(status);
        if (status == EVENT) after = t;
        else before = t;
    }
    c->t = c->last_crossing = t, c->steps = 0;
    return EVENT;
}

/* Iterate until the discrete states have settled. `inputs` are new ones, or NULL. */
static int handle_event(Solver *c, const double *inputs) {
    /* This is fmi2EventInfo. FMI 3.0 takes its members one by one. */
    struct { int32_t again, terminate, new_nominals, new_states, is_timed; double time; } info = {1};
    bool has_new_nominals = c->is_starting;
    if (!c->is_starting) {
        *c->terminated = 0;
        TRY(c->enter_event(c->instance));
    }
    if (inputs) {
        COPY(c->applied, inputs, c->inputs);
        TRY(c->setter(c->instance, c->set_references, c->inputs, inputs, c->inputs));
    }
    for (int count = 0; info.again; count++) {
        if (count > MOST_EVENTS) return ITERATES;
        memset(&info, 0, sizeof info);
        TRY(c->update(c->instance, &info.again, &info.terminate, &info.new_nominals, &info.new_states,
                      &info.is_timed, &info.time));
        if (info.terminate) return ENDED;
        has_new_nominals |= info.new_nominals;
    }
    if (*c->terminated) return ENDED;
    c->next_event = info.is_timed ? info.time : INFINITY;
    c->is_starting = c->has_rate = c->is_stiff = c->strained = 0;
    TRY(c->leave_event(c->instance));
    if (c->n) TRY(c->get_states(c->instance, c->x, c->n));
    if (c->n && has_new_nominals && c->get_nominals) TRY(c->get_nominals(c->instance, c->nominal, c->n));
    return c->indicators ? c->get_indicators(c->instance, c->z_before, c->indicators) : 0;
}

/* Complete one step of the integrator. */
static int advance(Solver *c, double end) {
    double reach = c->longest;
    /* Two crossings in one step would hide each other, so steps grow slowly after each. */
    if (c->indicators) reach = fmin(reach, fmax(0.25 * (c->t - c->last_crossing), 1e-3 * c->step));
    if (!(end - c->t < 1.01 * reach)) end = c->t + reach;
    if (c->t < c->past_the_jump) end = fmin(end, c->past_the_jump);
    const double narrow = NARROW * c->slack;
    int status;
    while (true) {
        TRY(take_step(c, end));
        const double length = c->t - c->t_before;
        status = c->indicators ? crossing(c, c->t) : 0;
        if (status == EVENT) status = locate(c);
        if (status == DISCARD && c->t - c->t_before > c->slack) {
            end = 0.5 * (c->t_before + c->t);
        } else if (status == EVENT && c->jumps && length > 4 * narrow) {
            /* The jump has spoilt this step. Go up to it again, and cross it by a very short one. */
            end = fmax(c->t - narrow, c->t_before + 2 * narrow);
            c->past_the_jump = end + 2 * narrow;
        } else {
            break;
        }
        c->t = c->t_before, c->has_rate = c->is_stiff = 0;
        COPY(c->x, c->x_before, c->n);
    }
    c->steps++;
    TRY(status);
    int32_t wants_an_event = 0, terminate = *c->terminated = 0;
    TRY(c->complete_step(c->instance, 1, &wants_an_event, &terminate));
    return terminate || *c->terminated ? ENDED : wants_an_event ? EVENT : status;
}

/* A time event at `end` is left DUE, so that it is one event with the inputs that jump then. */
static int integrate(Solver *c, double end) {
    const double near = $same_instant * c->step;
    double since = c->t;
    c->strained = 0;
    for (int steps = 0, events = 0; steps < MOST_STEPS; steps++) {
        const bool is_timed = c->next_event <= end + near;
        const double target = is_timed ? c->next_event : end;
        const int status = target - c->t > c->slack ? advance(c, target) : 0;
        TRY(status);
        const bool has_arrived = target - c->t <= c->slack;
        if (has_arrived && is_timed) {
            if (c->t < target) TRY(move_to(c, c->t = target, c->x));
            if (target >= end - near) return DUE;
        }
        if (status == EVENT || (has_arrived && is_timed)) {
            TRY(handle_event(c, NULL));
            if (++events < MOST_EVENTS) continue;
            if (c->t - since < c->chatter) return CHATTERS;
            events = 0, since = c->t;
        } else if (has_arrived) {
            return 0;
        }
    }
    return STUCK;
}

/* `io` has the inputs and then the outputs. With h = 0, it only handles the event that is due. */
EXPORTED int step(double t, double h, double *io, Solver *c) {
    bool has_changed = false;
    for (int i = 0; i < c->inputs; i++) has_changed |= io[i] != c->applied[i] && !c->is_starting;
    int status = has_changed || h == 0 ? handle_event(c, has_changed ? io : NULL) : 0;
    if (status < DISCARD && h > 0) status = integrate(c, t + h);
    if ((status < DISCARD || status == ENDED) && c->outputs) {
        TRY(c->getter(c->instance, c->get_references, c->outputs, io + c->inputs, c->outputs));
    }
    return status;
}
