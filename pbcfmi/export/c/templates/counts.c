static inline uint32_t at_most(uint32_t count, uint32_t highest) {
    return (count > highest) ? highest : count;
}

${name}_status ${name}_step_counts(
    ${name}_instance *c, const ${name}_counts *adc, ${name}_timer *timer) {
    ${name}_measurement measured;
    ${name}_output output;
$read
    const ${name}_status status = ${name}_step(c, &measured, &output);
$write
    timer->gates_on = output.$gates_on != 0;
    return status;
}
