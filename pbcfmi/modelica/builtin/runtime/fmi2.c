/* FMI 2.0 on top of core.c. */
#include "fmi2Functions.h"

#define SETTABLE (INSTANTIATED | INITIALIZING | RUNNING)

/* The logger takes a printf format, in which FMI also gives '#' a meaning. */
static void emit(const Instance *m, Status status, const char *category, const char *message) {
    char escaped[1024], *end = escaped;
    for (; *message; message++) {
        if (*message == '%' || *message == '#') *end++ = *message;
        *end++ = *message;
    }
    *end = 0;
    ((fmi2CallbackLogger)m->callback)(m->environment, m->name, (fmi2Status)status, category, escaped);
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t n, const fmi2String categories[]) {
    ENTER(c, ANY_MODE);
    return (int)set_logging(m, on, n, categories);
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *functions, fmi2Boolean visible,
                              fmi2Boolean logging) {
    Instance draft = {.co_simulation = type == fmi2CoSimulation, .emit = emit};
    if (functions) {
        draft.callback = (void (*)(void))functions->logger;
        draft.environment = functions->componentEnvironment;
    }
    return create(&draft, name, guid, logging);
}

void fmi2FreeInstance(fmi2Component c) { destroy(c); }

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
    ENTER(c, INSTANTIATED);
    return (int)set_up(m, has_tolerance, tolerance, start, has_stop, stop);
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) {
    ENTER(c, INSTANTIATED);
    m->state.mode = INITIALIZING;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    ENTER(c, INITIALIZING);
    return (int)finish_initialization(m);
}

fmi2Status fmi2Terminate(fmi2Component c) {
    ENTER(c, RUNNING);
    m->state.mode = TERMINATED;
    return fmi2OK;
}

fmi2Status fmi2Reset(fmi2Component c) {
    ENTER(c, ANY_MODE);
    return (int)reset(m);
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n, fmi2Real values[]) {
    ENTER(c, ANY_MODE);
    return (int)get_values(m, vr, n, values, REALS);
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n, const fmi2Real values[]) {
    ENTER(c, SETTABLE);
    return (int)set_values(m, vr, n, values, REALS);
}

#define ACCESS(Name, types)                                                                                   \
    fmi2Status fmi2Get##Name(fmi2Component c, const fmi2ValueReference vr[], size_t n, int values[]) {       \
        ENTER(c, ANY_MODE);                                                                                  \
        GET_EACH(int, types);                                                                                \
    }                                                                                                        \
    fmi2Status fmi2Set##Name(fmi2Component c, const fmi2ValueReference vr[], size_t n, const int values[]) { \
        ENTER(c, SETTABLE);                                                                                  \
        SET_EACH(types);                                                                                     \
    }
ACCESS(Integer, 1 << INTEGER_TYPE | 1 << ENUMERATION_TYPE)
ACCESS(Boolean, 1 << BOOLEAN_TYPE)

#define ABSENT_TYPE(function, Value)                                                               \
    fmi2Status function(fmi2Component c, const fmi2ValueReference vr[], size_t n, Value values[]) { \
        ENTER(c, ANY_MODE);                                                                        \
        return (int)no_such_variables(m, n, __func__);                                             \
    }
ABSENT_TYPE(fmi2GetString, fmi2String)
ABSENT_TYPE(fmi2SetString, const fmi2String)

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state) {
    ENTER(c, ANY_MODE);
    return (int)store_state(m, &m->state, state);
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state) {
    ENTER(c, ANY_MODE);
    return (int)restore_state(m, state);
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state) { return (int)free_state(state); }

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size) {
    ENTER(c, ANY_MODE);
    return (int)state_size(m, size);
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size) {
    ENTER(c, ANY_MODE);
    return (int)serialize(m, state, bytes, size);
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size, fmi2FMUstate *state) {
    ENTER(c, ANY_MODE);
    GIVEN(state);
    *state = NULL; /* in FMI 2.0 it is only an output */
    return (int)deserialize(m, bytes, size, state);
}

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknowns[],
                                        size_t n_unknowns, const fmi2ValueReference knowns[],
                                        size_t n_knowns, const fmi2Real seed[], fmi2Real result[]) {
    ENTER(c, STARTED);
    return (int)directional_derivative(m, unknowns, n_unknowns, knowns, n_knowns, seed, result);
}

/* Model Exchange */

fmi2Status fmi2EnterEventMode(fmi2Component c) {
    ENTER(c, EVENT_MODE | CONTINUOUS);
    return (int)enter_event_mode(m);
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    ENTER(c, EVENT_MODE);
    GIVEN(info);
    memset(info, 0, sizeof *info);
    const Status status = update_discrete_states(m, &info->nextEventTime);
    info->nextEventTimeDefined = info->nextEventTime < DBL_MAX;
    return (int)status;
}

fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) {
    ENTER(c, EVENT_MODE);
    m->state.mode = CONTINUOUS;
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean no_rollback, fmi2Boolean *event,
                                       fmi2Boolean *terminate) {
    ENTER(c, CONTINUOUS);
    GIVEN(event && terminate);
    const Status status = check_assertions(m);
    *event = outdated(m->state.r) >= 0;
    *terminate = fmi2False;
    return (int)status;
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) {
    ENTER(c, EVENT_MODE | CONTINUOUS);
    return (int)set_time(m, time);
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t n) {
    ENTER(c, CONTINUOUS);
    return (int)set_state_vector(m, x, n);
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t n) {
    ENTER(c, STARTED);
    return (int)get_state_vector(m, STATES, x, n);
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real dx[], size_t n) {
    ENTER(c, STARTED);
    return (int)get_state_vector(m, RATES, dx, n);
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real nominals[], size_t n) {
    ENTER(c, ANY_MODE);
    return (int)get_nominals(m, nominals, n);
}

fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t n) {
    ENTER(c, STARTED);
    return (int)get_indicators(m, indicators, n);
}

/* Co-Simulation */

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real t, fmi2Real h, fmi2Boolean no_rollback) {
    ENTER(c, STEPPING);
    return (int)do_step(m, t, h);
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    ENTER(c, STARTED);
    GIVEN(value);
    *value = m->state.r[TIME];
    return kind == fmi2LastSuccessfulTime ? fmi2OK : fmi2Discard;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    ENTER(c, STARTED);
    GIVEN(value);
    *value = fmi2False;
    return kind == fmi2Terminated ? fmi2OK : fmi2Discard;
}

/* Discard is the standard's answer for a status that is not available. */
fmi2Status fmi2GetStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Status *value) { return fmi2Discard; }
fmi2Status fmi2GetIntegerStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Integer *value) { return fmi2Discard; }
fmi2Status fmi2GetStringStatus(fmi2Component c, const fmi2StatusKind kind, fmi2String *value) { return fmi2Discard; }

#define UNSUPPORTED(function, ...) \
    fmi2Status function(__VA_ARGS__) { return (int)unsupported(c, __func__); }
UNSUPPORTED(fmi2CancelStep, fmi2Component c)
UNSUPPORTED(fmi2SetRealInputDerivatives, fmi2Component c, const fmi2ValueReference vr[], size_t n,
            const fmi2Integer orders[], const fmi2Real values[])
UNSUPPORTED(fmi2GetRealOutputDerivatives, fmi2Component c, const fmi2ValueReference vr[], size_t n,
            const fmi2Integer orders[], fmi2Real values[])
