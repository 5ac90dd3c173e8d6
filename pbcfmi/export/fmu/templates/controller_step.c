/* A sample is taken at the start of a step, once one is due. Its control is the output after it. */
#define SLACK 1e-3 /* of a sample time: masters sum their steps, or round them to nanoseconds */

static const char *const FAULTS[] = {
    NULL,
    "a measurement is not finite or is out of its range, so the control is held",
    "the law did not converge, so the control is held",
    "no control can hold the set-points, so the last ones stay. Check the _ref inputs",
    "the gains do not fit, so the last ones stay. Check their signs",
    NULL, /* being disabled or locked out is no fault */
    NULL,
    "the controller has tripped, so it gives the safe output"};

/* FMPy passes zeros to an SSP's inputs in its first step, and they are no measurement. */
static bool is_unset(const double *r) {
    bool zero = true, expected = false;
    for (int k = FIRST_SENSOR; k < FIRST_CONTROL; k++) {
        zero &= r[k] == 0 || (k >= FIRST_SETPOINT && r[k] == VARIABLES[k].start);
        expected |= r[k] != VARIABLES[k].start;
    }
    return zero && expected;
}

static void start(Memory *memory, const double *r) {
    start_law(&memory->law, r);
    start_sensor(&memory->sensor);
    for (int age = 0; age <= LONGEST_DELAY; age++)
        memcpy(memory->queue[age], r + FIRST_CONTROL, sizeof memory->queue[age]);
}

static int sample(Memory *memory, double *r) {
    double z[LAW_SENSORS];
    sense(&memory->sensor, r + FIRST_SENSOR, z);
    take_gains(&memory->law, r);
    memmove(memory->queue[1], memory->queue[0], LONGEST_DELAY * sizeof memory->queue[0]);
    const bool is_enabled = !ENABLE || r[ENABLE] != 0;
    const int status = sample_from(&memory->law, is_enabled, r + FIRST_SETPOINT, z, memory->queue[0]);
    if (ENABLE) r[ENABLE + 1] = memory->law.state.has_started;
    return status;
}

/* An importer that is late by its own short step gets a control in the sample's last step. */
static void give_controls(const Memory *memory, double *r, double h) {
    const double until_the_next = memory->last_sample + r[SAMPLE_TIME] - r[TIME];
    const bool is_early = r[IMPORTER_DELAY] > 0 && until_the_next > h / 2;
    const int waits = memory->law.config.delay - (int)r[IMPORTER_DELAY] + is_early;
    memcpy(r + FIRST_CONTROL, memory->queue[waits], sizeof memory->queue[0]);
}

static Status do_step(Instance *m, double t, double h) {
    Memory *memory = &m->state.memory;
    double *r = m->state.r;
    REQUIRE(isfinite(t) && h >= 0 && isfinite(h), "Cannot step from %g by %g.", t, h);
    r[TIME] = t + h;
    if (h == 0) return OK;
    if (!memory->stepped) {
        memory->stepped = true;
        start(memory, r);
        if (SKIPS_ZEROS && is_unset(r)) return OK;
    }
    const double wanted = r[SAMPLE_TIME], since = memory->sampled ? t - memory->last_sample : wanted;
    /* Of two steps that both start within the slack, the nearer one takes the sample. */
    if (since < wanted - fmin(SLACK * wanted, h / 2)) {
        give_controls(memory, r, h);
        return OK;
    }

    Status status = OK;
    const bool late = fmax(since, h) > (1 + SLACK) * wanted;
    memory->law.config.step = late ? fmax(since, h) : wanted;
    if (late && !memory->warned) {
        memory->warned = true;
        status = report(m, WARNING, "It samples every %g s and not every %g s, so its checks do not "
                        "hold. Choose a step that divides sample_time.", fmax(since, h), wanted);
    }
    memory->sampled = true;
    memory->last_sample = t;
    const int fault = sample(memory, r);
    give_controls(memory, r, h);
    if (FAULTS[fault] && fault != r[LAW_STATUS]) {
        status = report(m, WARNING, "At t = %.9g, %s.", t, FAULTS[fault]);
    }
    r[LAW_STATUS] = fault;
    return status;
}
