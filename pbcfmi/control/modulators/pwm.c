/* Turn a duty cycle into the gate's level, the two instants at which that flips, and the duty.
 * `shift` is the carrier's delay, in periods.
 */
EXPORTED int modulate(double t, double h, double *io, const double *shift) {
    const double duty = io[0] < 0 ? 0 : io[0] > 1 ? 1 : io[0];
    const double on = fmod(*shift + 0.5 * (1 - duty), 1), off = fmod(*shift + 0.5 * (1 + duty), 1);
    const double first = t + fmin(on, off) * h, second = t + fmax(on, off) * h;
    const bool flips = 0 < duty && duty < 1 && first < second;
    /* A flip that falls on the sample has already happened. */
    io[1] = flips ? (off < on) != (first <= t) : duty > 0.5;
    io[2] = flips ? first : t, io[3] = flips ? second : t, io[4] = duty;
    return 0;
}
