/* A Co-Simulation step: Dormand-Prince 5(4) with error control, inputs held. */

#define MAX_ATTEMPTS 100000000L
#define EACH_STATE for (int i = 0; i < N_STATES; i++)

/* One attempt from x to y. Returns the squared error in tolerances. k[6] is the slope at y. */
static inline double attempt(const State *s, double t, double h, const double *x, double *y,
                             double k[7][STATE_ROOM]) {
    const double *r = s->r;
    EACH_STATE y[i] = x[i] + h * (1. / 5) * k[0][i];
    model_rates(r, t + h * (1. / 5), y, k[1]);
    EACH_STATE y[i] = x[i] + h * (3. / 40) * k[0][i] + h * (9. / 40) * k[1][i];
    model_rates(r, t + h * (3. / 10), y, k[2]);
    EACH_STATE y[i] = x[i] + h * (44. / 45 * k[0][i] - 56. / 15 * k[1][i]) + h * (32. / 9) * k[2][i];
    model_rates(r, t + h * (4. / 5), y, k[3]);
    EACH_STATE y[i] = x[i] + h * (19372. / 6561 * k[0][i] - 25360. / 2187 * k[1][i]
                                  + 64448. / 6561 * k[2][i]) - h * (212. / 729) * k[3][i];
    model_rates(r, t + h * (8. / 9), y, k[4]);
    EACH_STATE y[i] = x[i] + h * (9017. / 3168 * k[0][i] - 355. / 33 * k[1][i] + 46732. / 5247 * k[2][i]
                                  + 49. / 176 * k[3][i]) - h * (5103. / 18656) * k[4][i];
    model_rates(r, t + h, y, k[5]);
    EACH_STATE y[i] = x[i] + h * (35. / 384 * k[0][i] + 500. / 1113 * k[2][i] + 125. / 192 * k[3][i]
                                  - 2187. / 6784 * k[4][i]) + h * (11. / 84) * k[5][i];
    model_rates(r, t + h, y, k[6]);

    double sum = 0;
    EACH_STATE {
        const double error = h * (71. / 57600 * k[0][i] - 71. / 16695 * k[2][i] + 71. / 1920 * k[3][i]
                                  - 17253. / 339200 * k[4][i] + 22. / 525 * k[5][i] - 1. / 40 * k[6][i]);
        const double share = error / (s->tolerance * (VARIABLES[STATES[i]].nominal + fabs(x[i])));
        sum += share * share;
    }
    return sum / STATE_ROOM;
}

static inline Status do_step(Instance *m, double t, double length) {
    State *s = &m->state;
    const double slack = 1e-3 * length + 1e-12 * fabs(t);
    REQUIRE(length > 0 && length <= DBL_MAX, "The step size must be positive, not %g.", length);
    REQUIRE(fabs(t - s->r[TIME]) <= slack, "The step starts at %.15g, but the FMU is at %.15g.", t, s->r[TIME]);
    REQUIRE(t + length - slack <= s->stop_time, "The step passes the stop time %.15g.", s->stop_time);

    double x[STATE_ROOM], y[STATE_ROOM], k[7][STATE_ROOM], done = 0;
    EACH_STATE x[i] = s->r[STATES[i]];
    model_rates(s->r, t, x, k[0]);
    for (long attempts = 0;; attempts++) {
        const bool last = s->next_step >= length - done;
        const double h = last ? length - done : s->next_step;
        const double error = attempt(s, t + done, h, x, y, k);
        const bool accepted = error <= 1; /* false for NaN too */
        /* A step that was cut short says nothing about a longer one, and pow() is slow. */
        if (!(accepted && last))
            s->next_step = h * (error < 1e10 ? fmin(5, 0.9 * pow(error + 1e-30, -0.1)) : 0.1);
        if (accepted) {
            EACH_STATE x[i] = y[i], k[0][i] = k[6][i];
            done += h;
            if (last) break;
        }
        if (s->next_step < 1e-14 * length || attempts == MAX_ATTEMPTS) {
            s->mode = BROKEN;
            return report(m, FAILED, "Integration failed at t = %.9g: the solution diverges or the "
                          "model is too stiff.", t + done);
        }
    }
    EACH_STATE s->r[STATES[i]] = x[i];
    s->r[TIME] = t + length;
    s->stale = true;
    return check_assertions(m);
}
