/* FMI 3.0 on top of core.c. */
#include "fmi3Functions.h"

#define REFERENCES const fmi3ValueReference vr[], size_t n
#define ONE_EACH(references, values) \
    REQUIRE((references) == (values), "%s needs one value for each reference.", __func__)

static void emit(const Instance *m, Status status, const char *category, const char *message) {
    ((fmi3LogMessageCallback)m->callback)(m->environment, (fmi3Status)status, category, message);
}

const char *fmi3GetVersion(void) { return fmi3Version; }

fmi3Status fmi3SetDebugLogging(fmi3Instance c, fmi3Boolean on, size_t n, const fmi3String categories[]) {
    ENTER(c, ANY_MODE);
    return (int)set_logging(m, on, n, categories);
}

fmi3Instance fmi3InstantiateModelExchange(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger) {
    Instance draft = {.emit = emit, .callback = (void (*)(void))logger, .environment = environment};
    return create(&draft, name, token, logging);
}

fmi3Instance fmi3InstantiateCoSimulation(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3Boolean event_mode, fmi3Boolean early_return, REFERENCES,
    fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger,
    fmi3IntermediateUpdateCallback update) {
    Instance draft = {.emit = emit, .callback = (void (*)(void))logger, .environment = environment};
    draft.co_simulation = true;
    if (!event_mode) return create(&draft, name, token, logging);
    draft.logs_errors = logging;
    report(&draft, FAILED, "This FMU has no event mode in Co-Simulation.");
    return NULL;
}

fmi3Instance fmi3InstantiateScheduledExecution(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger,
    fmi3ClockUpdateCallback update, fmi3LockPreemptionCallback lock,
    fmi3UnlockPreemptionCallback unlock) {
    Instance draft = {.emit = emit, .callback = (void (*)(void))logger, .environment = environment};
    draft.logs_errors = logging;
    unsupported(&draft, __func__);
    return NULL;
}

void fmi3FreeInstance(fmi3Instance c) { destroy(c); }

fmi3Status fmi3EnterInitializationMode(fmi3Instance c, fmi3Boolean has_tolerance, fmi3Float64 tolerance,
                                       fmi3Float64 start, fmi3Boolean has_stop, fmi3Float64 stop) {
    ENTER(c, INSTANTIATED);
    if (set_up(m, has_tolerance, tolerance, start, has_stop, stop)) return fmi3Error;
    m->state.mode = INITIALIZING;
    return fmi3OK;
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance c) {
    ENTER(c, INITIALIZING);
    return (int)finish_initialization(m);
}

fmi3Status fmi3Terminate(fmi3Instance c) {
    ENTER(c, RUNNING);
    m->state.mode = TERMINATED;
    return fmi3OK;
}

fmi3Status fmi3Reset(fmi3Instance c) {
    ENTER(c, ANY_MODE);
    return (int)reset(m);
}

fmi3Status fmi3GetFloat64(fmi3Instance c, REFERENCES, fmi3Float64 values[], size_t n_values) {
    ENTER(c, ANY_MODE);
    ONE_EACH(n, n_values);
    return (int)get_values(m, vr, n, values, REALS);
}

fmi3Status fmi3SetFloat64(fmi3Instance c, REFERENCES, const fmi3Float64 values[], size_t n_values) {
    ENTER(c, INSTANTIATED | INITIALIZING | RUNNING);
    ONE_EACH(n, n_values);
    return (int)set_values(m, vr, n, values, REALS);
}

#define ACCESS(Type, type)                                                                             \
    fmi3Status fmi3Get##Type(fmi3Instance c, REFERENCES, fmi3##Type values[], size_t n_values) {       \
        ENTER(c, ANY_MODE);                                                                            \
        ONE_EACH(n, n_values);                                                                         \
        GET_EACH(fmi3##Type, 1 << type);                                                               \
    }                                                                                                  \
    fmi3Status fmi3Set##Type(fmi3Instance c, REFERENCES, const fmi3##Type values[], size_t n_values) { \
        ENTER(c, INSTANTIATED | INITIALIZING | RUNNING);                                               \
        ONE_EACH(n, n_values);                                                                         \
        SET_EACH(1 << type);                                                                           \
    }
ACCESS(Int32, INTEGER_TYPE)
ACCESS(Int64, ENUMERATION_TYPE)
ACCESS(Boolean, BOOLEAN_TYPE)

#define ABSENT(function, ...)                                      \
    fmi3Status function(fmi3Instance c, REFERENCES, __VA_ARGS__) { \
        ENTER(c, ANY_MODE);                                        \
        return (int)no_such_variables(m, n, __func__);             \
    }
#define ABSENT_TYPE(Type)                                       \
    ABSENT(fmi3Get##Type, fmi3##Type values[], size_t n_values) \
    ABSENT(fmi3Set##Type, const fmi3##Type values[], size_t n_values)
ABSENT_TYPE(Float32)
ABSENT_TYPE(Int8)
ABSENT_TYPE(UInt8)
ABSENT_TYPE(Int16)
ABSENT_TYPE(UInt16)
ABSENT_TYPE(UInt32)
ABSENT_TYPE(UInt64)
ABSENT_TYPE(String)
ABSENT(fmi3GetBinary, size_t sizes[], fmi3Binary values[], size_t n_values)
ABSENT(fmi3SetBinary, const size_t sizes[], const fmi3Binary values[], size_t n_values)
ABSENT(fmi3GetClock, fmi3Clock values[])
ABSENT(fmi3SetClock, const fmi3Clock values[])

fmi3Status fmi3GetFMUState(fmi3Instance c, fmi3FMUState *state) {
    ENTER(c, ANY_MODE);
    return (int)store_state(m, &m->state, state);
}

fmi3Status fmi3SetFMUState(fmi3Instance c, fmi3FMUState state) {
    ENTER(c, ANY_MODE);
    return (int)restore_state(m, state);
}

fmi3Status fmi3FreeFMUState(fmi3Instance c, fmi3FMUState *state) { return (int)free_state(state); }

fmi3Status fmi3SerializedFMUStateSize(fmi3Instance c, fmi3FMUState state, size_t *size) {
    ENTER(c, ANY_MODE);
    return (int)state_size(m, size);
}

fmi3Status fmi3SerializeFMUState(fmi3Instance c, fmi3FMUState state, fmi3Byte bytes[], size_t size) {
    ENTER(c, ANY_MODE);
    return (int)serialize(m, state, bytes, size);
}

fmi3Status fmi3DeserializeFMUState(fmi3Instance c, const fmi3Byte bytes[], size_t size, fmi3FMUState *state) {
    ENTER(c, ANY_MODE);
    return (int)deserialize(m, bytes, size, state);
}

fmi3Status fmi3GetDirectionalDerivative(
    fmi3Instance c, const fmi3ValueReference unknowns[], size_t n_unknowns,
    const fmi3ValueReference knowns[], size_t n_knowns, const fmi3Float64 seed[], size_t n_seed,
    fmi3Float64 result[], size_t n_result) {
    ENTER(c, STARTED);
    ONE_EACH(n_knowns, n_seed);
    ONE_EACH(n_unknowns, n_result);
    return (int)directional_derivative(m, unknowns, n_unknowns, knowns, n_knowns, seed, result);
}

/* Model Exchange */

fmi3Status fmi3EnterEventMode(fmi3Instance c) {
    ENTER(c, CONTINUOUS);
    return (int)enter_event_mode(m);
}

fmi3Status fmi3UpdateDiscreteStates(fmi3Instance c, fmi3Boolean *again, fmi3Boolean *terminate,
                                    fmi3Boolean *new_nominals, fmi3Boolean *new_states,
                                    fmi3Boolean *has_next_time, fmi3Float64 *next_time) {
    ENTER(c, EVENT_MODE);
    GIVEN(again && terminate && new_nominals && new_states && has_next_time && next_time);
    *again = *terminate = *new_nominals = *new_states = false;
    const Status status = update_discrete_states(m, next_time);
    *has_next_time = *next_time < DBL_MAX;
    return (int)status;
}

fmi3Status fmi3EnterContinuousTimeMode(fmi3Instance c) {
    ENTER(c, EVENT_MODE);
    m->state.mode = CONTINUOUS;
    return fmi3OK;
}

fmi3Status fmi3CompletedIntegratorStep(fmi3Instance c, fmi3Boolean no_rollback, fmi3Boolean *event,
                                       fmi3Boolean *terminate) {
    ENTER(c, CONTINUOUS);
    GIVEN(event && terminate);
    const Status status = check_assertions(m);
    *event = outdated(m->state.r) >= 0;
    *terminate = false;
    return (int)status;
}

fmi3Status fmi3SetTime(fmi3Instance c, fmi3Float64 time) {
    ENTER(c, EVENT_MODE | CONTINUOUS);
    return (int)set_time(m, time);
}

fmi3Status fmi3SetContinuousStates(fmi3Instance c, const fmi3Float64 x[], size_t n) {
    ENTER(c, CONTINUOUS);
    return (int)set_state_vector(m, x, n);
}

fmi3Status fmi3GetContinuousStates(fmi3Instance c, fmi3Float64 x[], size_t n) {
    ENTER(c, STARTED);
    return (int)get_state_vector(m, STATES, x, n);
}

fmi3Status fmi3GetContinuousStateDerivatives(fmi3Instance c, fmi3Float64 dx[], size_t n) {
    ENTER(c, STARTED);
    return (int)get_state_vector(m, RATES, dx, n);
}

fmi3Status fmi3GetNominalsOfContinuousStates(fmi3Instance c, fmi3Float64 nominals[], size_t n) {
    ENTER(c, ANY_MODE);
    return (int)get_nominals(m, nominals, n);
}

fmi3Status fmi3GetEventIndicators(fmi3Instance c, fmi3Float64 indicators[], size_t n) {
    ENTER(c, STARTED);
    return (int)get_indicators(m, indicators, n);
}

#define COUNT(function, count)                       \
    fmi3Status function(fmi3Instance c, size_t *n) { \
        ENTER(c, ANY_MODE);                          \
        GIVEN(n);                                    \
        *n = count;                                  \
        return fmi3OK;                               \
    }
COUNT(fmi3GetNumberOfEventIndicators, N_INDICATORS)
COUNT(fmi3GetNumberOfContinuousStates, N_STATES)

/* Co-Simulation */

fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 t, fmi3Float64 h, fmi3Boolean no_rollback,
                      fmi3Boolean *event, fmi3Boolean *terminate, fmi3Boolean *early,
                      fmi3Float64 *reached) {
    ENTER(c, STEPPING);
    GIVEN(event && terminate && early && reached);
    const Status status = do_step(m, t, h);
    *event = *terminate = *early = false;
    *reached = m->state.r[TIME];
    return (int)status;
}

/* What the model description does not offer */

#define UNSUPPORTED(function, ...) \
    fmi3Status function(__VA_ARGS__) { return (int)unsupported(c, __func__); }
UNSUPPORTED(fmi3EnterStepMode, fmi3Instance c)
UNSUPPORTED(fmi3EnterConfigurationMode, fmi3Instance c)
UNSUPPORTED(fmi3ExitConfigurationMode, fmi3Instance c)
UNSUPPORTED(fmi3EvaluateDiscreteStates, fmi3Instance c)
UNSUPPORTED(fmi3ActivateModelPartition, fmi3Instance c, fmi3ValueReference clock, fmi3Float64 time)
UNSUPPORTED(fmi3GetNumberOfVariableDependencies, fmi3Instance c, fmi3ValueReference vr, size_t *n)
UNSUPPORTED(fmi3GetVariableDependencies, fmi3Instance c, fmi3ValueReference vr, size_t own[],
            fmi3ValueReference used[], size_t theirs[], fmi3DependencyKind kinds[], size_t n)
UNSUPPORTED(fmi3GetAdjointDerivative, fmi3Instance c, REFERENCES, const fmi3ValueReference knowns[],
            size_t n_knowns, const fmi3Float64 seed[], size_t n_seed, fmi3Float64 result[], size_t n_result)
UNSUPPORTED(fmi3GetOutputDerivatives, fmi3Instance c, REFERENCES, const fmi3Int32 orders[],
            fmi3Float64 values[], size_t n_values)
UNSUPPORTED(fmi3GetIntervalDecimal, fmi3Instance c, REFERENCES, fmi3Float64 intervals[],
            fmi3IntervalQualifier qualifiers[])
UNSUPPORTED(fmi3GetIntervalFraction, fmi3Instance c, REFERENCES, fmi3UInt64 counters[],
            fmi3UInt64 resolutions[], fmi3IntervalQualifier qualifiers[])
UNSUPPORTED(fmi3GetShiftDecimal, fmi3Instance c, REFERENCES, fmi3Float64 shifts[])
UNSUPPORTED(fmi3GetShiftFraction, fmi3Instance c, REFERENCES, fmi3UInt64 counters[], fmi3UInt64 resolutions[])
UNSUPPORTED(fmi3SetIntervalDecimal, fmi3Instance c, REFERENCES, const fmi3Float64 intervals[])
UNSUPPORTED(fmi3SetIntervalFraction, fmi3Instance c, REFERENCES, const fmi3UInt64 counters[],
            const fmi3UInt64 resolutions[])
UNSUPPORTED(fmi3SetShiftDecimal, fmi3Instance c, REFERENCES, const fmi3Float64 shifts[])
UNSUPPORTED(fmi3SetShiftFraction, fmi3Instance c, REFERENCES, const fmi3UInt64 counters[],
            const fmi3UInt64 resolutions[])
