/* An FMU of either version around a few lines of C, for trying the importer against the standard.
   model.h defines NX, NZ and the four functions below on the array v, which is by value reference.
   States are v[0] onward. Where a call breaks the standard's rules, it says so and fails. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define API __attribute__((visibility("default")))
enum { OK, WARNING, DISCARD, ERROR, FATAL };
enum { NEW, CONFIGURING, STARTING, EVENT, CONTINUOUS, STEPPING };

typedef struct {
    double v[64], t, next, h, tolerance, nominal;
    int size[64], mode, stepping, ends, was_set;
    void *environment;
    void (*log)();
} M;

static int say(M *m, int status, const char *text) {
#if FMI == 2
    ((void (*)(void *, const char *, int, const char *, const char *, ...))m->log)(m->environment, "m", status, "", "%s", text);
#else
    ((void (*)(void *, int, const char *, const char *))m->log)(m->environment, status, "", text);
#endif
    return status;
}
#define NEED(condition) if (!(condition)) return say(m, ERROR, "broke the rule " #condition)

static int rates(M *m, double *v, double t, double *dx);
static void indicators(M *m, double *v, double t, double *z);
static void event(M *m, double *v, double t);
static int step(M *m, double *v, double t, double h);
static void start(M *m, double *v);
#include "model.h"

static M *create(bool stepping, void *environment, void (*log)()) {
    M *m = calloc(1, sizeof *m);
    m->stepping = stepping, m->environment = environment, m->log = log, m->next = INFINITY, m->nominal = 1;
    start(m, m->v);
    return m;
}

#if FMI == 2
#define F(name) API int fmi2##name
#define COUNT
typedef int Bool;
API void *fmi2Instantiate(char *n, int type, char *g, char *r, void **f) { return create(type, f[4], f[0]); }
F(SetupExperiment)(M *m, int a, double tolerance, double t) { return m->t = t, m->tolerance = tolerance, OK; }
F(EnterInitializationMode)(M *m) { return m->mode = STARTING, OK; }
F(GetBooleanStatus)(M *m, int kind, int *value) { return *value = m->ends, OK; }
F(GetRealStatus)(M *m, int kind, double *value) { return *value = m->t, OK; }
#else
#define F(name) API int fmi3##name
#define COUNT , size_t count
typedef bool Bool;
API void *fmi3InstantiateModelExchange(char *n, char *g, char *r, bool a, bool b, void *e, void *log) {
    return create(false, e, log);
}
API void *fmi3InstantiateCoSimulation(char *n, char *g, char *r, bool a, bool b, bool c, bool d, void *x, size_t y, void *e, void *log) {
    return create(true, e, log);
}
F(EnterInitializationMode)(M *m, bool a, double tolerance, double t) {
    return m->t = t, m->tolerance = tolerance, m->mode = STARTING, OK;
}
F(EnterConfigurationMode)(M *m) { NEED(m->mode == NEW); return m->mode = CONFIGURING, OK; }
F(ExitConfigurationMode)(M *m) { return m->mode = NEW, OK; }
F(GetNumberOfContinuousStates)(M *m, size_t *n) { return *n = NX, OK; }
F(GetNumberOfEventIndicators)(M *m, size_t *n) { return *n = NZ, OK; }
#endif

/* m->size names the variable that holds an array's length. Reference 63 is structural. */
#define LENGTH(r) (m->size[r] ? (int)m->v[m->size[r]] : 1)
#define ACCESS(Name, type)                                                   \
    F(Get##Name)(M *m, unsigned *r, size_t n, type *x COUNT) {               \
        NEED(!(m->mode == STEPPING && m->was_set));                          \
        for (size_t k = 0; k < n; k++)                                       \
            for (int i = 0; i < LENGTH(r[k]); i++) *x++ = m->v[r[k] + i];    \
        return OK;                                                           \
    }                                                                        \
    F(Set##Name)(M *m, unsigned *r, size_t n, type *x COUNT) {               \
        NEED(m->mode != CONTINUOUS);                                         \
        for (size_t k = 0; k < n; k++) {                                     \
            NEED((r[k] == 63) == (m->mode == CONFIGURING));                  \
            for (int i = 0; i < LENGTH(r[k]); i++) m->v[r[k] + i] = *x++;    \
        }                                                                    \
        return m->was_set = m->mode == STEPPING, OK;                         \
    }
ACCESS(Boolean, Bool)
#if FMI == 2
ACCESS(Real, double) ACCESS(Integer, int)
#else
ACCESS(Float64, double) ACCESS(Float32, float) ACCESS(Int8, int8_t) ACCESS(Int32, int32_t)
ACCESS(Int64, int64_t) ACCESS(UInt64, uint64_t)
#endif
F(SetString)(M *m, unsigned *r, size_t n, char **x) { return m->v[*r] = strlen(*x), OK; }

F(ExitInitializationMode)(M *m) { return m->mode = m->stepping ? STEPPING : EVENT, OK; }
/* After Fatal, the standard allows no call at all. A model notes that in v[62]. */
#define ALIVE if (m->v[62]) abort()
F(Terminate)(M *m) { ALIVE; return say(m, ERROR, "a last word"), OK; }
F(FreeInstance)(M *m) { ALIVE; return say(m, ERROR, "a very last word"), free(m), OK; }

F(DoStep)(M *m, double t, double h, Bool a, bool *b, bool *ends, bool *c, double *reached) {
    NEED(!m->ends && fabs(t - m->t) < 1e-9 * h);
    m->t = t + h, m->was_set = false;
    const int status = step(m, m->v, t, h);
    if (FMI == 2) return m->ends ? DISCARD : status;
    return *ends = m->ends, *reached = m->t, status;
}

F(EnterEventMode)(M *m) { NEED(m->mode == CONTINUOUS); return m->mode = EVENT, OK; }
F(EnterContinuousTimeMode)(M *m) { NEED(m->mode == EVENT && !m->ends); return m->mode = CONTINUOUS, OK; }
F(SetTime)(M *m, double t) { ALIVE; NEED(t <= m->next && t >= m->h); return m->t = t, OK; }
F(SetContinuousStates)(M *m, double *x) { NEED(m->mode == CONTINUOUS); return memcpy(m->v, x, 8 * NX), OK; }
F(GetContinuousStates)(M *m, double *x) { return memcpy(x, m->v, 8 * NX), OK; }
F(GetNominalsOfContinuousStates)(M *m, double *x) { for (int i = 0; i < NX; i++) x[i] = m->nominal; return OK; }
F(GetEventIndicators)(M *m, double *z) { return indicators(m, m->v, m->t, z), OK; }
F(CompletedIntegratorStep)(M *m, Bool a, Bool *is_event, Bool *ends) { return m->h = m->t, *is_event = *ends = 0, OK; }
#if FMI == 2
F(GetDerivatives)(M *m, double *dx) { return rates(m, m->v, m->t, dx); }
F(NewDiscreteStates)(M *m, struct { int again, ends, nominals, states, timed; double next; } *info) {
    event(m, m->v, m->t);
    info->again = 0, info->ends = m->ends, info->states = info->nominals = 1, info->timed = isfinite(m->next), info->next = m->next;
    return OK;
}
#else
F(GetContinuousStateDerivatives)(M *m, double *dx) { return rates(m, m->v, m->t, dx); }
F(UpdateDiscreteStates)(M *m, bool *again, bool *ends, bool *nominals, bool *states, bool *timed, double *next) {
    event(m, m->v, m->t);
    *again = 0, *ends = m->ends, *states = *nominals = 1, *timed = isfinite(m->next), *next = m->next;
    return OK;
}
#endif
