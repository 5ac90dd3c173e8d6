    const ${name}_state before = c->state;
    int is_new = 0;
    for (int i = 0; i < $count; i++) {
        is_new = is_new || wanted[i] != before.r_target[i];
        c->state.r_target[i] = wanted[i];
    }
    if (!is_new) return ${NAME}_OK;

    /* Find the reference as at a start: by as many iterations as it takes. */
    c->state.started = 0.0$f;
$parts
    if (c->work.unreachable == 0.0$f && is_sound(&c->state)) return ${NAME}_OK;
    c->state = before;
    return ${NAME}_BAD_SETPOINT;
