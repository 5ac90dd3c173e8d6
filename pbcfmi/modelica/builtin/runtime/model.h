/* What the generated model code and the runtime share. */
#include <float.h>
#include <math.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define TIME 0 /* its value reference */
#define ROOM(n) ((n) + !(n)) /* C has no arrays of length 0 */

/* In the array of values, these follow the variables. */
#define FIRST_HELD N_VARIABLES
#define FIRST_WATCH (FIRST_HELD + N_HELD)

enum { REAL_TYPE, INTEGER_TYPE, BOOLEAN_TYPE, ENUMERATION_TYPE };

/* The marks at which a step ends: zero, whole numbers, eighths of a turn, or half the way to 0. */
enum { EDGE, STAIR, PHASE, SCALE };

/* Bit flags, so that a set of roles is one mask. */
enum {
    PARAMETER = 1,
    CALCULATED_PARAMETER = 2,
    INPUT = 4,
    STATE = 8,
    EXACT_STATE = 16, /* a state whose first value an importer may set */
    CALCULATED = 32,
    TUNABLE = PARAMETER | INPUT
};

typedef struct {
    const char *name;
    int role, type;
    double start, min, max, nominal;
} Variable;

/* Unlike fmin() and fmax(), these do not hide a NaN. */
static inline double least(double a, double b) { return a <= b || a != a ? a : b; }
static inline double greatest(double a, double b) { return a >= b || a != a ? a : b; }
