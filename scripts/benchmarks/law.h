/* The boost's law with the paper's gains, sampled explicitly, for the native contenders. */
#include <math.h>

typedef struct {
    double i_L, v_C, u; /* in the order of their value references */
    double s, y_before;
} Law;

static const Law START = {I_STAR, V_STAR, U_STAR, U_STAR, 0};

/* tanh by way of exp, as pbcfmi's own slave has it, since that is the quicker. */
static inline double w(double a) { return 0.4 * (1 - 2 / (1 + exp(2 * (a - U_0)))) + 0.5; }

static inline void sample(Law *c, double h) {
    const double y = V_STAR * c->i_L - I_STAR * c->v_C;
    c->u = w(-1e-5 * y + c->s - 1e-9 * (y - c->y_before) / h);
    c->s -= h * 1e-3 * (y + 5e6 * (w(c->s) - U_STAR));
    c->y_before = y;
}
