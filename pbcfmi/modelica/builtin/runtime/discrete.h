/* What the runtime asks of a model, for one that has no continuous states and only steps. */
#define DISCRETE
#define N_VALUES N_VARIABLES
#define N_STATES 0
#define N_HELD 0
#define N_INDICATORS 0
#define N_WATCHES 0
#include "model.h"

static const unsigned STATES[] = {0}, RATES[] = {0};
static const int WATCHES[] = {0};

static inline void model_parameters(double *r) {}
static inline void model_variables(double *r) {}
static inline void model_held(const double *r, double *z) {}
static inline void model_indicators(const double *r, double *z) {}
static inline void model_tangent(const double *r, double *d) {}
static inline void model_start_tangent(const double *r, double *d) {}
static const char *model_violation(const double *r, bool *fatal) { return NULL; }
