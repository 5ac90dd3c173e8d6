static inline real lesser(real a, real b) { return b < a ? b : a; }

static inline real greater(real a, real b) { return b > a ? b : a; }

/* Solve A X = B by Gaussian elimination, and leave X in B. A singular A gives no finite X. */
static inline void eliminate(int n, int columns, real *A, real *B) {
    for (int k = 0; k < n; k++) {
        int pivot = k;
        for (int i = k + 1; i < n; i++) {
            if (A[i * n + k] * A[i * n + k] > A[pivot * n + k] * A[pivot * n + k]) pivot = i;
        }
        for (int j = k; j < n + columns && pivot != k; j++) {
            real *upper = j < n ? &A[k * n + j] : &B[k * columns + j - n];
            real *lower = j < n ? &A[pivot * n + j] : &B[pivot * columns + j - n];
            const real kept = *upper;
            *upper = *lower;
            *lower = kept;
        }
        A[k * n + k] = 1 / A[k * n + k];
        for (int i = k + 1; i < n; i++) {
            const real factor = A[i * n + k] * A[k * n + k];
            for (int j = k + 1; j < n; j++) A[i * n + j] -= factor * A[k * n + j];
            for (int j = 0; j < columns; j++) B[i * columns + j] -= factor * B[k * columns + j];
        }
    }
    for (int k = n - 1; k >= 0; k--) {
        for (int j = 0; j < columns; j++) {
            real rest = B[k * columns + j];
            for (int i = k + 1; i < n; i++) rest -= A[k * n + i] * B[i * columns + j];
            B[k * columns + j] = rest * A[k * n + k];
        }
    }
}
