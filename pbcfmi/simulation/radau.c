/* The Radau IIA method of order 5, for stiff equations dx/dt = rates(p, x).
 *
 * It is a one-step method, so a jump of p, as at each row of a profile, costs it no history.
 * Its three stages Z solve Z = h A F(x + Z). With A^-1 = T diag(mu) T^-1, a simplified Newton
 * iteration falls apart into a real and a complex system of the size of x.
 */
#include <complex.h>
#include <stdlib.h>

#pragma STDC CX_LIMITED_RANGE ON

typedef double _Complex Complex;
typedef void Rates(const double *p, const double *x, double *dx, double *u);

typedef struct {
    Complex mu[2], T[3][2], T_inverse[2][3]; /* The third eigenvalue is the second's conjugate. */
    double c[3], error[3];
} Method;

typedef struct {
    Method method;
    Rates *rates;
    int n, has_jacobian, is_jacobian_fresh, has_last_step;
    double tolerance, t, t_before, h, h_factored;
    const double *scale; /* the size of each state, below which its error counts absolutely */
    double *p;
    int64_t moving; /* Some of p follow values + slopes t. */
    const int64_t *places;
    const double *values, *slopes;
    double *x, *x_before, *f, *trial, *weight, *Z, *Z_last, *F, *J, *u;
    Complex *W, *dW, *LU;
    int *pivots;
} Radau;

enum { MOST_ITERATIONS = 7 };

EXPORTED Radau *radau_new(const Method *method, Rates *rates, int n, int outputs, double *p,
                          const double *scale, double tolerance) {
    Radau *r = calloc(1, sizeof(Radau) + 8 * (size_t)(5 * n * n + 24 * n + outputs));
    if (!r) return 0;
    *r = (Radau){*method, rates, n, .tolerance = tolerance, .h = INFINITY, .scale = scale, .p = p};
    r->W = (Complex *)(r + 1), r->dW = r->W + 2 * n, r->LU = r->dW + 2 * n;
    r->x = (double *)(r->LU + 2 * n * n), r->x_before = r->x + n, r->f = r->x_before + n;
    r->trial = r->f + n, r->weight = r->trial + n, r->Z = r->weight + n, r->Z_last = r->Z + 3 * n;
    r->F = r->Z_last + 3 * n, r->J = r->F + 3 * n, r->u = r->J + n * n;
    r->pivots = (int *)(r->u + outputs);
    return r;
}

EXPORTED void radau_free(Radau *r) { free(r); }

static void evaluate(Radau *r, double t, const double *x, double *dx) {
    for (int64_t k = 0; k < r->moving; k++) r->p[r->places[k]] = r->values[k] + r->slopes[k] * t;
    r->rates(r->p, x, dx, r->u);
}

/* Counting the time from the last jump leaves the digits to resolve its nanosecond transient. */
static void restart(Radau *r) {
    r->t = r->t_before = 0;
    r->has_last_step = r->is_jacobian_fresh = 0;
    evaluate(r, 0, r->x, r->f);
}

static void differentiate(Radau *r) {
    const int n = r->n;
    memcpy(r->trial, r->x, n * sizeof(double));
    for (int j = 0; j < n; j++) {
        r->trial[j] += 1e-10 * (r->scale[j] + fabs(r->x[j]));
        const double per_step = 1 / (r->trial[j] - r->x[j]);
        evaluate(r, r->t, r->trial, r->F);
        for (int i = 0; i < n; i++) r->J[i * n + j] = (r->F[i] - r->f[i]) * per_step;
        r->trial[j] = r->x[j];
    }
    r->has_jacobian = r->is_jacobian_fresh = 1;
    r->h_factored = 0;
}

static double size_of(Complex a) { return fabs(creal(a)) + fabs(cimag(a)); }

/* Factor mu/h - J for each of the two eigenvalues. The diagonal keeps the pivots' reciprocals. */
static void factor(Radau *r, double h) {
    const int n = r->n;
    for (int s = 0; s < 2; s++) {
        Complex *A = r->LU + s * n * n;
        for (int k = 0; k < n * n; k++) A[k] = -r->J[k];
        for (int k = 0; k < n; k++) A[k * n + k] += r->method.mu[s] / h;
        for (int k = 0; k < n; k++) {
            int pivot = k;
            for (int i = k + 1; i < n; i++) {
                if (size_of(A[i * n + k]) > size_of(A[pivot * n + k])) pivot = i;
            }
            r->pivots[s * n + k] = pivot;
            for (int j = k; j < n && pivot != k; j++) {
                const Complex kept = A[k * n + j];
                A[k * n + j] = A[pivot * n + j], A[pivot * n + j] = kept;
            }
            A[k * n + k] = 1 / A[k * n + k];
            for (int i = k + 1; i < n; i++) {
                if (A[i * n + k] == 0) continue;
                const Complex multiple = A[i * n + k] *= A[k * n + k];
                for (int j = k + 1; j < n; j++) A[i * n + j] -= multiple * A[k * n + j];
            }
        }
    }
    r->h_factored = h;
}

static void substitute(const Radau *r, int s, Complex *b) {
    const int n = r->n;
    const Complex *A = r->LU + s * n * n;
    for (int k = 0; k < n; k++) {
        const int pivot = r->pivots[s * n + k];
        const Complex known = b[pivot];
        b[pivot] = b[k], b[k] = known;
        for (int i = k + 1; i < n; i++) b[i] -= A[i * n + k] * known;
    }
    for (int k = n - 1; k >= 0; k--) {
        Complex rest = b[k];
        for (int j = k + 1; j < n; j++) rest -= A[k * n + j] * b[j];
        b[k] = rest * A[k * n + k];
    }
}

/* Evaluate the cubic through the last step's start and its stages. */
static void interpolate(const Radau *r, double t, double *x) {
    const double *c = r->method.c, at = (t - r->t_before) / (r->t - r->t_before);
    memcpy(x, r->x_before, r->n * sizeof(double));
    for (int s = 0; s < 3; s++) {
        const double a = c[(s + 1) % 3], b = c[(s + 2) % 3];
        const double basis = at * (at - a) * (at - b) / (c[s] * (c[s] - a) * (c[s] - b));
        for (int i = 0; i < r->n; i++) x[i] += basis * r->Z_last[s * r->n + i];
    }
}

static Complex transformed(const Radau *r, int s, const double *stages, int i) {
    const Complex *row = r->method.T_inverse[s];
    return row[0] * stages[i] + row[1] * stages[r->n + i] + row[2] * stages[2 * r->n + i];
}

/* Solve for the stages. Returns the number of iterations, or 0 if they do not converge. */
static int solve_stages(Radau *r, double h) {
    const int n = r->n;
    for (int s = 0; s < 3; s++) {
        if (r->has_last_step) interpolate(r, r->t + r->method.c[s] * h, r->trial);
        for (int i = 0; i < n; i++) r->Z[s * n + i] = r->has_last_step ? r->trial[i] - r->x[i] : 0;
    }
    for (int k = 0; k < 2 * n; k++) r->W[k] = transformed(r, k >= n, r->Z, k < n ? k : k - n);
    double before = 0;
    for (int iteration = 1; iteration <= MOST_ITERATIONS; iteration++) {
        for (int s = 0; s < 3; s++) {
            for (int i = 0; i < n; i++) r->trial[i] = r->x[i] + r->Z[s * n + i];
            evaluate(r, r->t + r->method.c[s] * h, r->trial, r->F + s * n);
        }
        for (int s = 0; s < 2; s++) {
            Complex *W = r->W + s * n, *dW = r->dW + s * n;
            const Complex shift = r->method.mu[s] / h;
            for (int i = 0; i < n; i++) dW[i] = transformed(r, s, r->F, i) - shift * W[i];
            substitute(r, s, dW);
            for (int i = 0; i < n; i++) W[i] += dW[i];
        }
        double size = 0;
        for (int s = 0; s < 3; s++) {
            const Complex *T = r->method.T[s];
            for (int i = 0; i < n; i++) {
                const double change = creal(T[0] * r->dW[i] + 2 * T[1] * r->dW[n + i]);
                r->Z[s * n + i] += change;
                size += change * change * r->weight[i] * r->weight[i];
            }
        }
        size = sqrt(size / (3 * n));
        /* A Jacobian that is too stiff makes every step small, so only a fresh one is believed. */
        if (size < (r->is_jacobian_fresh ? 1e-2 : 1e-5)) return iteration;
        if (iteration > 1) {
            const double rate = size / before;
            if (!(rate < 0.9)) return 0;
            if (rate / (1 - rate) * size < 1e-2) return iteration;
        }
        before = size;
    }
    return 0;
}

/* Return the error of a step over the tolerance. The matrix damps the estimate's stiff part. */
static double error_of(Radau *r, double h) {
    const int n = r->n;
    const double *e = r->method.error, *Z = r->Z;
    for (int i = 0; i < n; i++) {
        r->dW[i] = r->f[i] + (e[0] * Z[i] + e[1] * Z[n + i] + e[2] * Z[2 * n + i]) / h;
    }
    substitute(r, 0, r->dW);
    double total = 0;
    for (int i = 0; i < n; i++) {
        const double error = creal(r->dW[i]) * r->weight[i];
        total += error * error;
    }
    return sqrt(total / n);
}

/* Try one step towards `end`. Returns 0 if no step is short enough. */
static int attempt(Radau *r, double end) {
    const int n = r->n, is_last = 1.01 * r->h >= end - r->t;
    const double h = is_last ? end - r->t : r->h;
    if (!is_last && !(h > 4e-16 * r->t && h > 1e-30)) return 0;
    if (!r->has_jacobian) differentiate(r);
    if (!(fabs(r->h_factored / h - 1) < 1e-3)) factor(r, h);
    for (int i = 0; i < n; i++) r->weight[i] = 1 / (r->tolerance * (r->scale[i] + fabs(r->x[i])));

    const int iterations = solve_stages(r, h);
    if (!iterations) {
        if (r->is_jacobian_fresh) r->h = 0.25 * h;
        r->has_jacobian = r->is_jacobian_fresh;
        return 1;
    }
    const double error = error_of(r, h), growth = 0.9 / sqrt(sqrt(error + 1e-12));
    if (!(error <= 1)) {
        r->h = h * (growth > 0.05 ? growth : 0.05);
        return 1;
    }
    memcpy(r->x_before, r->x, n * sizeof(double));
    memcpy(r->Z_last, r->Z, 3 * n * sizeof(double));
    for (int i = 0; i < n; i++) r->x[i] += r->Z[2 * n + i];
    r->t_before = r->t, r->t = is_last ? end : r->t + h;
    evaluate(r, r->t, r->x, r->f);
    r->has_last_step = 1, r->is_jacobian_fresh = 0, r->has_jacobian = iterations < 4;
    /* A step that keeps its length keeps its factors. One that was cut short tells little. */
    const double proposed = h * (growth > 8 ? 8 : growth > 0.95 && growth < 1.3 ? 1 : growth);
    if (!is_last || proposed < h || proposed > r->h) r->h = proposed;
    return 1;
}

enum { MOST_ATTEMPTS = 200000 }; /* between two rows; more means that the solution chatters */

/* Advance x by `length`, under the p that it has now. Returns 0 if that fails. */
EXPORTED int radau_across(Radau *r, double *x, double length) {
    memcpy(r->x, x, r->n * sizeof(double));
    restart(r);
    for (int count = 0; r->t < length; count++) {
        if (count == MOST_ATTEMPTS || !attempt(r, length)) return 0;
    }
    memcpy(x, r->x, r->n * sizeof(double));
    return 1;
}

/* A solution over a schedule of p, and how far it has come. */
typedef struct {
    int64_t knots, moving, rows, logged, outputs;
    const double *knot_times, *values, *slopes, *times, *start;
    const int64_t *places;
    double *log; /* For each of `times`, the first `logged` states and then the outputs. */
    int64_t knot, row, attempts, is_under_way;
} Course;

/* Go on for at most `budget` steps. Returns 0 if it fails. It is done when every row is logged. */
EXPORTED int radau_follow(Radau *r, Course *c, int budget) {
    r->moving = c->moving, r->places = c->places;
    while (c->row < c->rows && budget-- > 0) {
        const double origin = c->knot_times[c->knot];
        const int is_last = c->knot + 1 == c->knots;
        const double end = is_last ? c->times[c->rows - 1] : c->knot_times[c->knot + 1];
        if (!c->is_under_way) {
            if (c->knot == 0) memcpy(r->x, c->start, r->n * sizeof(double));
            r->values = c->values + c->knot * c->moving, r->slopes = c->slopes + c->knot * c->moving;
            restart(r);
            c->is_under_way = 1, c->attempts = 0;
        }
        /* A row at a knot belongs to what follows the knot. */
        for (; c->row < c->rows && (is_last || c->times[c->row] < end); c->row++) {
            const double t = c->times[c->row] - origin;
            double *row = c->log + c->row * (c->logged + c->outputs);
            if (t > r->t) break;
            if (t < r->t) interpolate(r, t, r->trial);
            const double *x = t < r->t ? r->trial : r->x;
            evaluate(r, t, x, r->F);
            memcpy(row, x, c->logged * sizeof(double));
            memcpy(row + c->logged, r->u, c->outputs * sizeof(double));
            c->attempts = 0;
        }
        if (r->t < end - origin) {
            if (++c->attempts > MOST_ATTEMPTS || !attempt(r, end - origin)) return 0;
        } else if (!is_last) {
            c->knot++, c->is_under_way = 0;
        }
    }
    return 1;
}
