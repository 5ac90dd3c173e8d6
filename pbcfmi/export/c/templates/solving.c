    const ${name}_state before = c->state;
    int is_new = 0;
    for (int i = 0; i < $count; i++) {
        is_new = is_new || wanted[i] != before.r[i];
        c->state.r[i] = wanted[i];
    }
    if (!is_new) return ${NAME}_OK;

    ${name}_state next = c->state;
    real unreachable;
    find_operating_point(c, &next, &unreachable);
    const int ok = unreachable == 0.0$f && is_sound(&next);
    c->state = ok ? next : before;
    return ok ? ${NAME}_OK : ${NAME}_BAD_SETPOINT;
