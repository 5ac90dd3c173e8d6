
static void push(real (*history)[N_CONTROLS], const real *u) {
    for (int j = 0; j < N_CONTROLS; j++) {
        for (int age = N_HISTORY - 1; age > 0; age--) history[age][j] = history[age - 1][j];
        history[0][j] = u[j];
    }
}
