/* From TIMES[k] on, the outputs are VALUES[k] + SLOPES[k] (t - TIMES[k]). */
#define N_KNOTS $knots
#define N_OUTPUTS (N_VARIABLES - 1)
static const double TIMES[N_KNOTS] = $times;
static const double VALUES[N_KNOTS][N_OUTPUTS] = $values;
static const double SLOPES[N_KNOTS][N_OUTPUTS] = $slopes;
/* Where in the coming step each is taken, from 0 to 1. */
static const double LEADS[N_OUTPUTS] = $leads;

typedef int Memory;

static void give(double *r, double h) {
    for (int i = 0; i < N_OUTPUTS; i++) {
        const double t = r[TIME] + LEADS[i] * h;
        size_t k = 0, end = N_KNOTS;
        while (end - k > 1) {
            const size_t middle = k + (end - k) / 2;
            /* Masters sum their steps, so t may fall just short of a knot. */
            *(TIMES[middle] <= t + 1e-3 * h ? &k : &end) = middle;
        }
        r[1 + i] = VALUES[k][i] + SLOPES[k][i] * fmax(t - TIMES[k], 0);
    }
}

static void model_start(double *r) { give(r, 0); }
