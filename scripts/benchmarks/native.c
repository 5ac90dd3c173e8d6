/* A bare loop around a plant FMU, and the same law as the least FMU that other masters load. */
#include <stdlib.h>

#include "law.h"

#define EXPORT __attribute__((visibility("default")))

typedef int Access(void *, const unsigned *, size_t, double *);
typedef int Step(void *, double, double, int);

/* `references` are those of i_L, v_C and u. Each row of `log` gets t, i_L, v_C and u. */
EXPORT int bare_loop(void *plant, Access *get, Access *set, Step *step, const unsigned *references,
                     long steps, double h, double *log) {
    Law c = START;
    for (long k = 0; k < steps; k++, log += 4) {
        sample(&c, h);
        log[0] = k * h, log[1] = c.i_L, log[2] = c.v_C, log[3] = c.u;
        if (set(plant, references + 2, 1, &c.u) || step(plant, k * h, h, 1)) return 1;
        if (get(plant, references, 2, &c.i_L)) return 1;
    }
    return 0;
}

EXPORT const char *fmi2GetTypesPlatform(void) { return "default"; }
EXPORT const char *fmi2GetVersion(void) { return "2.0"; }
EXPORT void fmi2FreeInstance(Law *c) { free(c); }

EXPORT Law *fmi2Instantiate(void) {
    Law *c = malloc(sizeof *c);
    if (c) *c = START;
    return c;
}

EXPORT int fmi2GetReal(double *c, const unsigned *vr, size_t n, double *values) {
    for (size_t k = 0; k < n; k++) values[k] = c[vr[k]];
    return 0;
}

EXPORT int fmi2SetReal(double *c, const unsigned *vr, size_t n, const double *values) {
    for (size_t k = 0; k < n; k++) c[vr[k]] = values[k];
    return 0;
}

EXPORT int fmi2DoStep(Law *c, double t, double h) {
    sample(c, h);
    return 0;
}

#define NOTHING_TO_DO(name) EXPORT int fmi2##name(void) { return 0; }
NOTHING_TO_DO(SetDebugLogging) NOTHING_TO_DO(SetupExperiment) NOTHING_TO_DO(Terminate)
NOTHING_TO_DO(EnterInitializationMode) NOTHING_TO_DO(ExitInitializationMode)
NOTHING_TO_DO(GetInteger) NOTHING_TO_DO(GetBoolean) NOTHING_TO_DO(GetString)
NOTHING_TO_DO(SetInteger) NOTHING_TO_DO(SetBoolean) NOTHING_TO_DO(SetString)

#define REFUSED(name) EXPORT int fmi2##name(void) { return 3; }
REFUSED(Reset) REFUSED(GetFMUstate) REFUSED(SetFMUstate) REFUSED(FreeFMUstate)
REFUSED(SerializedFMUstateSize) REFUSED(SerializeFMUstate) REFUSED(DeSerializeFMUstate)
REFUSED(GetDirectionalDerivative) REFUSED(SetRealInputDerivatives) REFUSED(CancelStep)
REFUSED(GetRealOutputDerivatives) REFUSED(GetStatus) REFUSED(GetRealStatus)
REFUSED(GetIntegerStatus) REFUSED(GetBooleanStatus) REFUSED(GetStringStatus)
