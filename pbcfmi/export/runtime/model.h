/* What the generated model code and the runtime share. */
#include <float.h>
#include <math.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define TIME 0 /* its value reference */
#define STATE_ROOM (N_STATES + !N_STATES) /* C has no arrays of length 0 */

/* Bit flags, so that a set of roles is one mask. */
enum {
    PARAMETER = 1,
    CALCULATED_PARAMETER = 2,
    INPUT = 4,
    STATE = 8,
    EXACT_STATE = 16, /* a state whose first value an importer may set */
    CALCULATED = 32
};

typedef struct {
    const char *name;
    int role;
    double start, min, max, nominal;
} Variable;
