/* After a step, the outputs are those for the next one. */
static Status do_step(Instance *m, double t, double h) {
    REQUIRE(isfinite(t) && h >= 0 && isfinite(h), "Cannot step from %g by %g.", t, h);
    m->state.r[TIME] = t + h;
    give(m->state.r, h);
    return OK;
}
