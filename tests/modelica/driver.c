/* Uses and misuses the boost FMU. Linked with its sources, or with its Windows binary.
   The value references U, L, V_C and DER_I_L, and GUID, come from the command line. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static int logged;

#if FMI == 2
#include "fmi2Functions.h"
#define F(name) fmi2##name
#define STATE(verb) fmi2##verb##FMUstate
#define SET(c, vr, n, x) fmi2SetReal(c, vr, n, x)
#define GET(c, vr, n, x) fmi2GetReal(c, vr, n, x)
#define STEP(c, t, h) fmi2DoStep(c, t, h, 1)
#define START(c) (fmi2SetupExperiment(c, 0, 0, 0, 0, 0) || fmi2EnterInitializationMode(c))
#define SIZE fmi2SerializedFMUstateSize
#define DESERIALIZE fmi2DeSerializeFMUstate
#define SLOPE(c, of, by, seed, x) fmi2GetDirectionalDerivative(c, of, 1, by, 1, seed, x)
#define RATES fmi2GetDerivatives
static void hear(void *e, const char *n, fmi2Status s, const char *c, const char *m, ...) { logged++; }
static void *create_one(const char *token, int stepping) {
    static const fmi2CallbackFunctions functions = {hear, calloc, free};
    return fmi2Instantiate("m", stepping ? fmi2CoSimulation : fmi2ModelExchange, token, "", &functions, 0, 1);
}
#else
#include "fmi3Functions.h"
static bool flag;
static double reached;
#define F(name) fmi3##name
#define STATE(verb) fmi3##verb##FMUState
#define SET(c, vr, n, x) fmi3SetFloat64(c, vr, n, x, n)
#define GET(c, vr, n, x) fmi3GetFloat64(c, vr, n, x, n)
#define STEP(c, t, h) fmi3DoStep(c, t, h, 1, &flag, &flag, &flag, &reached)
#define START(c) fmi3EnterInitializationMode(c, 0, 0, 0, 0, 0)
#define SIZE fmi3SerializedFMUStateSize
#define DESERIALIZE fmi3DeserializeFMUState
#define SLOPE(c, of, by, seed, x) fmi3GetDirectionalDerivative(c, of, 1, by, 1, seed, 1, x, 1)
#define RATES fmi3GetContinuousStateDerivatives
static void hear(void *e, fmi3Status s, const char *c, const char *m) { logged++; }
static void *create_one(const char *token, int stepping) {
    return stepping ? fmi3InstantiateCoSimulation("m", token, "", 0, 1, 0, 0, NULL, 0, NULL, hear, NULL)
                    : fmi3InstantiateModelExchange("m", token, "", 0, 1, NULL, hear);
}
#endif

#define HOLDS(condition) if (!(condition)) return printf("line %d: %s\n", __LINE__, #condition), 1
#define WORKS(call) HOLDS((call) == 0)
#define REFUSED(call) logged = 0; HOLDS((call) == 3 && logged == 1)

int main(void) {
    const unsigned u = U, inductance = L, v_C = V_C, rate = DER_I_L, unknown = 99999;
    const double duty = 0.35, negative = -1, not_a_number = NAN, one = 1;
    double v, again, x[3];
    void *many[50], *state = NULL, *copy = NULL;
    size_t size;

    HOLDS(!create_one("wrong", 1) && logged == 1);
    for (int k = 0; k < 50; k++) HOLDS(many[k] = create_one(GUID, 1));
    void *c = many[0], *other = many[1], *exchange = create_one(GUID, 0);

    HOLDS(STEP(NULL, 0, 1) == 3);
    REFUSED(STEP(c, 0, 0.01));
    REFUSED(F(ExitInitializationMode)(c));
    REFUSED(SET(c, &inductance, 1, &negative));
    REFUSED(SET(c, &unknown, 1, &one));
    REFUSED(SET(c, &u, 1, &not_a_number));
    REFUSED(SET(c, &v_C, 1, &one));

    const char *const errors = "logStatusError", *const warnings = "logStatusWarning", *const odd = "odd";
    REFUSED(F(SetDebugLogging)(c, 1, 1, &odd));
    WORKS(F(SetDebugLogging)(c, 0, 0, NULL) || F(SetDebugLogging)(c, 1, 1, &warnings));
    logged = 0;
    HOLDS(STEP(c, 0, 0.01) == 3 && logged == 0);
    WORKS(F(SetDebugLogging)(c, 1, 1, &errors));

    /* While it starts, parameters are knowns too: d/dL of (u - u*) v_C/L. */
    WORKS(START(other) || SET(other, &u, 1, &duty) || GET(other, &rate, 1, &again));
    WORKS(SLOPE(other, &rate, &inductance, &one, &v));
    HOLDS(again > 1e4 && fabs(v * 1.12e-3 / again + 1) < 1e-12);
    WORKS(START(c) || F(ExitInitializationMode)(c) || F(ExitInitializationMode)(other));
    REFUSED(SLOPE(c, &rate, &inductance, &one, &v));
    REFUSED(GET(c, &unknown, 1, &v));
    REFUSED(GET(c, NULL, 1, &v));
    REFUSED(SET(c, &inductance, 1, &one));
    REFUSED(STEP(c, 0, -1));
    REFUSED(STEP(c, 5, 0.01));
    REFUSED(F(SetTime)(c, 1));

    WORKS(SLOPE(c, &rate, &u, &one, &v));
    HOLDS(fabs(v - 380 / 1.12e-3) < 1e-6);
    REFUSED(SLOPE(c, &rate, &unknown, &one, &v));

    /* A state goes through bytes into another instance, which then takes the same step. */
    WORKS(SET(c, &u, 1, &duty) || STEP(c, 0, 0.01) || STATE(Get)(c, &state) || SIZE(c, state, &size));
    void *bytes = malloc(size);
    REFUSED(STATE(Serialize)(c, state, bytes, size - 1));
    WORKS(STATE(Serialize)(c, state, bytes, size) || STEP(c, 0.01, 0.01) || GET(c, &v_C, 1, &v));
    WORKS(GET(other, &v_C, 1, &again));
    HOLDS(again == 380);
    REFUSED(DESERIALIZE(other, bytes, size - 1, &copy));
    WORKS(DESERIALIZE(other, bytes, size, &copy) || STATE(Set)(other, copy));
    WORKS(STEP(other, 0.01, 0.01) || GET(other, &v_C, 1, &again));
    HOLDS(again == v);
    REFUSED(STATE(Set)(exchange, copy));
    WORKS(STATE(Free)(c, &state) || STATE(Free)(other, &copy));
    free(bytes);

    WORKS(F(Terminate)(c));
    REFUSED(STEP(c, 0.02, 0.01));
    WORKS(F(Reset)(c) || START(c) || F(ExitInitializationMode)(c) || GET(c, &v_C, 1, &again));
    HOLDS(again == 380);

    WORKS(START(exchange) || F(ExitInitializationMode)(exchange) || F(EnterContinuousTimeMode)(exchange));
    REFUSED(STEP(exchange, 0, 0.01));
    REFUSED(F(GetContinuousStates)(exchange, x, 3));
    WORKS(RATES(exchange, x, 2));
    HOLDS(fabs(x[0]) + fabs(x[1]) < 1e-6);

    F(FreeInstance)(exchange);
    for (int k = 0; k < 50; k++) F(FreeInstance)(many[k]);
    printf("v_C = %.17g\n", v);
    return 0;
}
