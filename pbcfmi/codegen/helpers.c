static inline real lesser(real a, real b) { return (b < a) ? b : a; }

static inline real greater(real a, real b) { return (b > a) ? b : a; }

/* 2^x for |x| up to 126, to 3e-6 of its value. It is much quicker than the C library's. */
static inline real power_of_two(real x) {
    /* 2^x = 2^n 2^r. This sum is rounded to a whole number, and has n + 127 in its last bits. */
#if defined(FLT_EVAL_METHOD) && ((FLT_EVAL_METHOD == 2) || (FLT_EVAL_METHOD < 0))
    const volatile real stored = x + 12583039.0f; /* Such an FPU rounds only what it stores. */
    const real rounded = stored;
#else
    const real rounded = x + 12583039.0f;
#endif
    const real r = x - (rounded - 12583039.0f);
    uint32_t bits;
    real two_to_the_n;
    (void)memcpy(&bits, &rounded, sizeof bits);
    bits <<= 23u;
    (void)memcpy(&two_to_the_n, &bits, sizeof bits);
    const real two_to_the_r =
        1.0f + r * (0.6931242f + r * (0.24024099f + r * (0.055906426f + r * 0.009582853f)));
    return two_to_the_n * two_to_the_r;
}

/* e^x, where |x| is taken as 87 at most. */
static inline real exponential(real x) {
    return power_of_two(1.442695f * ((fabsf(x) > 87.0f) ? copysignf(87.0f, x) : x));
}

/* Solve A X = B by Gaussian elimination, and leave X in B. A singular A gives no finite X. */
static inline void eliminate(int n, int columns, real *A, real *B) {
    for (int k = 0; k < n; k++) {
        int pivot = k;
        for (int i = k + 1; i < n; i++) {
            if (A[i * n + k] * A[i * n + k] > A[pivot * n + k] * A[pivot * n + k]) {
                pivot = i;
            }
        }
        for (int j = k; j < n + columns && pivot != k; j++) {
            real *upper = (j < n) ? &A[k * n + j] : &B[k * columns + j - n];
            real *lower = (j < n) ? &A[pivot * n + j] : &B[pivot * columns + j - n];
            const real kept = *upper;
            *upper = *lower;
            *lower = kept;
        }
        A[k * n + k] = (real)1 / A[k * n + k];
        for (int i = k + 1; i < n; i++) {
            const real factor = A[i * n + k] * A[k * n + k];
            for (int j = k + 1; j < n; j++) {
                A[i * n + j] -= factor * A[k * n + j];
            }
            for (int j = 0; j < columns; j++) {
                B[i * columns + j] -= factor * B[k * columns + j];
            }
        }
    }
    for (int k = n - 1; k >= 0; k--) {
        for (int j = 0; j < columns; j++) {
            real rest = B[k * columns + j];
            for (int i = k + 1; i < n; i++) {
                rest -= A[k * n + i] * B[i * columns + j];
            }
            B[k * columns + j] = rest * A[k * n + k];
        }
    }
}
