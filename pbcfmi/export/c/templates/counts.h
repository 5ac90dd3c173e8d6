/* What the ADC has read. A count beyond its bits is taken as the highest. */
typedef struct {
$counts
} ${name}_counts;

/* What the timer gets. It has $period counts in a period. */
typedef struct {
$compares
    bool gates_on; /* false while all gates must be off */
} ${name}_timer;

/* Take a sample as ${name}_step() does, but from the ADC's counts to the timer's. */
${name}_status ${name}_step_counts(
    ${name}_instance *c, const ${name}_counts *adc, ${name}_timer *timer);
