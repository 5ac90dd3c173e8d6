/* One model instance, for both FMI versions. A refused call leaves it as it was. */

/* The same numbers as fmi2Status and fmi3Status. */
typedef enum { OK = 0, WARNING = 1, FAILED = 3 } Status;

enum {
    INSTANTIATED = 1,
    INITIALIZING = 2,
    EVENT_MODE = 4,
    CONTINUOUS = 8,
    STEPPING = 16,
    TERMINATED = 32,
    BROKEN = 64,
    ANY_MODE = 127,
    RUNNING = EVENT_MODE | CONTINUOUS | STEPPING,
    STARTED = ANY_MODE & ~INSTANTIATED
};

/* Everything that get, set and serialise of the FMU state carry. */
typedef struct {
    char token[sizeof TOKEN];
    int mode;
    int stale; /* the calculated variables lag behind the others */
    int warned;
    int unsettled; /* the held values and the variables could not be made to agree */
    int stiff, strained;
    double stop_time, tolerance, next_step;
    double r[N_VALUES];
#ifdef DISCRETE
    Memory memory; /* of a model that only steps, and so has no Model Exchange */
#endif
} State;

typedef struct Matrices Matrices;
typedef struct Instance Instance;
struct Instance {
    State state;
    Matrices *matrices; /* of the stiff method, once it is needed */
    bool co_simulation;
    bool logs_warnings, logs_errors;
    void (*emit)(const Instance *, Status, const char *category, const char *message);
    void (*callback)(void);
    void *environment;
    char name[256];
};

static Status report(const Instance *m, Status status, const char *format, ...) {
    char message[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    if (m->callback && (status == FAILED ? m->logs_errors : m->logs_warnings))
        m->emit(m, status, status == FAILED ? "logStatusError" : "logStatusWarning", message);
    return status;
}

static Status wrong_mode(const Instance *m, const char *function) {
    static const char *const WHEN[] = {
        "before initialization", "in initialization mode", "in event mode",
        "in continuous-time mode", "in step mode", "after termination", "after a failure"};
    int k = 0;
    while (k < 6 && !(m->state.mode >> k & 1)) k++;
    return report(m, FAILED, "%s is not allowed %s.", function, WHEN[k]);
}

/* Opens an FMI function: defines m, and returns unless the mode allows the call. */
#define ENTER(instance, modes)                                        \
    Instance *m = (Instance *)(instance);                             \
    if (!m) return (int)FAILED;                                       \
    if (!(m->state.mode & (modes))) return (int)wrong_mode(m, __func__)

#define REQUIRE(condition, ...) \
    if (!(condition)) return (int)report(m, FAILED, __VA_ARGS__)

#define GIVEN(pointer) REQUIRE(pointer, "%s was given a null pointer.", __func__)

static Status reset(Instance *m) {
    memset(&m->state, 0, sizeof m->state);
    memcpy(m->state.token, TOKEN, sizeof TOKEN);
    m->state.mode = INSTANTIATED;
    m->state.stale = true;
    m->state.stop_time = m->state.next_step = DBL_MAX;
    m->state.tolerance = 1e-9;
    for (size_t k = 0; k < N_VARIABLES; k++) m->state.r[k] = VARIABLES[k].start;
    return OK;
}

static Status set_logging(Instance *m, bool on, size_t n, const char *const *categories) {
    GIVEN(!n || categories);
    bool warnings = !n, errors = !n;
    for (size_t k = 0; k < n; k++) {
        GIVEN(categories[k]);
        if (!strcmp(categories[k], "logStatusWarning")) warnings = true;
        else if (!strcmp(categories[k], "logStatusError")) errors = true;
        else return report(m, FAILED, "There is no log category %s.", categories[k]);
    }
    if (warnings) m->logs_warnings = on;
    if (errors) m->logs_errors = on;
    return OK;
}

/* `draft` has the logger and the interface type filled in. */
static Instance *create(Instance *draft, const char *name, const char *token, bool logging) {
    Instance *m = NULL;
    set_logging(draft, logging, 0, NULL);
    snprintf(draft->name, sizeof draft->name, "%s", name ? name : "");
    if (!name || !*name)
        report(draft, FAILED, "The instance needs a name.");
    else if (!token || strcmp(token, TOKEN))
        report(draft, FAILED, "The token is %s, but this binary has %s.", token ? token : "missing", TOKEN);
#ifdef DISCRETE
    else if (!draft->co_simulation)
        report(draft, FAILED, "This FMU is for Co-Simulation only.");
#endif
    else if (!(m = malloc(sizeof *m)))
        report(draft, FAILED, "Out of memory.");
    if (m) {
        *m = *draft;
        reset(m);
    }
    return m;
}

static void destroy(Instance *m) {
    if (m) free(m->matrices);
    free(m);
}

static inline void refresh(Instance *m) {
    State *s = &m->state;
    if (!s->stale) return;
    const bool starting = s->mode & (INSTANTIATED | INITIALIZING);
    if (starting) model_parameters(s->r);
    if (s->mode == CONTINUOUS) model_variables(s->r);
    else s->unsettled = !settle(s->r, starting);
    s->stale = false;
}

static inline Status check_assertions(Instance *m) {
    refresh(m);
    bool fatal = N_HELD && m->state.unsettled;
    const char *message = fatal ? "its switches find no state that agrees with them all."
                                : model_violation(m->state.r, &fatal);
    const bool repeated = m->state.warned && !fatal;
    m->state.warned = message != NULL;
    if (!message || repeated) return OK;
    if (fatal) m->state.mode = BROKEN;
    return report(m, fatal ? FAILED : WARNING, "Assertion failed at t = %.9g: %s",
                  m->state.r[TIME], message);
}

static Status check_bounds(const Instance *m, const Variable *v, double value) {
    REQUIRE(value >= v->min, "%s = %g is below its minimum %g.", v->name, value, v->min);
    REQUIRE(value <= v->max, "%s = %g is above its maximum %g.", v->name, value, v->max);
    return OK;
}

static Status set_up(Instance *m, bool has_tolerance, double tolerance, double start,
                     bool has_stop, double stop) {
    REQUIRE(isfinite(start) && (!has_stop || stop >= start), "Cannot run from %g to %g.", start, stop);
    /* Only a tighter one is taken, so that results do not vary from tool to tool. */
    if (has_tolerance && tolerance > 0 && tolerance < m->state.tolerance)
        m->state.tolerance = fmax(tolerance, 1e-13);
    m->state.r[TIME] = start;
    m->state.stop_time = has_stop ? stop : DBL_MAX;
    m->state.stale = true;
    return OK;
}

static Status finish_initialization(Instance *m) {
    const Status status = check_assertions(m);
    if (status == FAILED) return status;
    for (size_t k = 0; k < N_VARIABLES; k++) {
        const Variable *v = &VARIABLES[k];
        REQUIRE(isfinite(m->state.r[k]), "%s is not finite at the start.", v->name);
        if (v->role == CALCULATED_PARAMETER && check_bounds(m, v, m->state.r[k])) return FAILED;
    }
    m->state.mode = m->co_simulation ? STEPPING : EVENT_MODE;
    return status;
}

/* `types` is a mask, since FMI 2.0 passes enumerations as integers. */
#define REQUIRE_VARIABLE(reference, types)                                       \
    REQUIRE((reference) < N_VARIABLES && 1 << VARIABLES[reference].type & (types), \
            "No variable of this type has the value reference %u.", reference)

static inline Status get_values(Instance *m, const unsigned *vr, size_t n, double *values, int types) {
    GIVEN(!n || (vr && values));
    refresh(m);
    for (size_t k = 0; k < n; k++) {
        REQUIRE_VARIABLE(vr[k], types);
        values[k] = m->state.r[vr[k]];
    }
    return OK;
}

static inline Status set_values(Instance *m, const unsigned *vr, size_t n, const double *values, int types) {
    int settable = INPUT;
    if (m->state.mode & (INSTANTIATED | INITIALIZING)) settable |= PARAMETER | EXACT_STATE;
    if (m->state.mode & (EVENT_MODE | CONTINUOUS)) settable |= STATE | EXACT_STATE;
    GIVEN(!n || (vr && values));
    for (size_t k = 0; k < n; k++) {
        REQUIRE_VARIABLE(vr[k], types);
        const Variable *v = &VARIABLES[vr[k]];
        REQUIRE(v->role & settable, "%s cannot be set: it is %s.", v->name,
                v->role & (PARAMETER | EXACT_STATE) ? "fixed after initialization" : "calculated");
        REQUIRE(isfinite(values[k]), "%s cannot be set to %g.", v->name, values[k]);
        if (v->role & PARAMETER && check_bounds(m, v, values[k])) return FAILED;
    }
    for (size_t k = 0; k < n; k++) m->state.r[vr[k]] = values[k];
    m->state.stale = true;
    return OK;
}

#define REALS (1 << REAL_TYPE)

/* The bodies of the functions for the other types, whose values are kept as doubles too. */
#define GET_EACH(Type, types)                                          \
    GIVEN(!n || (vr && values));                                       \
    for (size_t k = 0; k < n; k++) {                                   \
        double value;                                                  \
        if (get_values(m, vr + k, 1, &value, types)) return (int)FAILED; \
        REQUIRE(fabs(value) <= 2147483647, "%s is %g.", VARIABLES[vr[k]].name, value); \
        values[k] = (Type)value;                                       \
    }                                                                  \
    return (int)OK

#define SET_EACH(types)                                                \
    GIVEN(!n || (vr && values));                                       \
    for (size_t k = 0; k < n; k++) {                                   \
        const double value = (types) == 1 << BOOLEAN_TYPE ? !!values[k] : (double)values[k]; \
        if (set_values(m, vr + k, 1, &value, types)) return (int)FAILED; \
    }                                                                  \
    return (int)OK

static Status no_such_variables(const Instance *m, size_t n, const char *function) {
    REQUIRE(n == 0, "%s: this FMU has no variables of that type.", function);
    return OK;
}

static Status unsupported(const Instance *m, const char *function) {
    return m ? report(m, FAILED, "%s is not supported.", function) : FAILED;
}

static Status directional_derivative(Instance *m, const unsigned *unknowns, size_t n_unknowns,
                                     const unsigned *knowns, size_t n_knowns,
                                     const double *seed, double *result) {
    double d[N_VALUES] = {0};
    const bool starting = m->state.mode & INITIALIZING;
    const int roles = INPUT | EXACT_STATE | (starting ? PARAMETER : STATE);
    GIVEN((!n_unknowns || (unknowns && result)) && (!n_knowns || (knowns && seed)));
    for (size_t k = 0; k < n_knowns; k++) {
        REQUIRE(knowns[k] < N_VARIABLES && (knowns[k] == TIME || VARIABLES[knowns[k]].role & roles),
                "The value reference %u is not one of the knowns in this mode.", knowns[k]);
        d[knowns[k]] += seed[k];
    }
    refresh(m);
    if (starting) model_start_tangent(m->state.r, d);
    model_tangent(m->state.r, d);
    for (size_t k = 0; k < n_unknowns; k++) {
        REQUIRE(unknowns[k] < N_VARIABLES, "No variable has the value reference %u.", unknowns[k]);
        result[k] = d[unknowns[k]];
    }
    return OK;
}

/* Model Exchange */

static Status check_state_count(const Instance *m, const void *array, size_t n) {
    REQUIRE(n == N_STATES, "The model has %d states, not %lu.", N_STATES, (unsigned long)n);
    GIVEN(array || !n);
    return OK;
}

static Status get_state_vector(Instance *m, const unsigned *vr, double *values, size_t n) {
    return check_state_count(m, values, n) ? FAILED : get_values(m, vr, n, values, REALS);
}

static Status set_state_vector(Instance *m, const double *x, size_t n) {
    return check_state_count(m, x, n) ? FAILED : set_values(m, STATES, n, x, REALS);
}

static Status get_nominals(const Instance *m, double *nominals, size_t n) {
    if (check_state_count(m, nominals, n)) return FAILED;
    for (size_t k = 0; k < n; k++) nominals[k] = VARIABLES[STATES[k]].nominal;
    return OK;
}

static Status get_indicators(Instance *m, double *z, size_t n) {
    REQUIRE(n == N_INDICATORS, "The model has %d event indicators, not %lu.", N_INDICATORS, (unsigned long)n);
    GIVEN(z || !n);
    refresh(m);
    model_indicators(m->state.r, z);
    return OK;
}

static Status enter_event_mode(Instance *m) {
    m->state.mode = EVENT_MODE;
    m->state.stale |= N_HELD > 0;
    return OK;
}

/* The next time event, or DBL_MAX, is where an importer's step could otherwise hide something. */
static Status update_discrete_states(Instance *m, double *next_time) {
    *next_time = DBL_MAX;
    if (!N_HELD && !N_WATCHES) return OK;
    const Status status = check_assertions(m);
    const double reach = horizon(m->state.r);
    if (reach < DBL_MAX) *next_time = m->state.r[TIME] + reach;
    return status;
}

static Status set_time(Instance *m, double time) {
    REQUIRE(isfinite(time), "The time cannot be %g.", time);
    m->state.r[TIME] = time;
    m->state.stale = true;
    return OK;
}

/* The FMU state */

static Status store_state(const Instance *m, const void *from, void **state) {
    GIVEN(from && state);
    if (!*state) *state = malloc(sizeof(State));
    REQUIRE(*state, "Out of memory.");
    memcpy(*state, from, sizeof(State));
    return OK;
}

static Status restore_state(Instance *m, const State *state) {
    GIVEN(state);
    REQUIRE(!(state->mode & (m->co_simulation ? EVENT_MODE | CONTINUOUS : STEPPING)),
            "The state comes from an instance of the other interface type.");
    memcpy(&m->state, state, sizeof(State));
    return OK;
}

static Status free_state(void **state) {
    if (state) {
        free(*state);
        *state = NULL;
    }
    return OK;
}

static Status state_size(const Instance *m, size_t *size) {
    GIVEN(size);
    *size = sizeof(State);
    return OK;
}

static Status serialize(const Instance *m, const void *state, void *bytes, size_t size) {
    GIVEN(state && bytes);
    REQUIRE(size >= sizeof(State), "The state needs %lu bytes.", (unsigned long)sizeof(State));
    memcpy(bytes, state, sizeof(State));
    return OK;
}

static Status deserialize(const Instance *m, const void *bytes, size_t size, void **state) {
    GIVEN(bytes && state);
    REQUIRE(size == sizeof(State) && !memcmp(bytes, TOKEN, sizeof TOKEN),
            "These bytes are not a state of this model.");
    return store_state(m, bytes, state);
}
