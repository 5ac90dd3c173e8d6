    for (int i = 0; i < $count; i++) c->state.r[i] = wanted[i];
    return ${NAME}_OK;
