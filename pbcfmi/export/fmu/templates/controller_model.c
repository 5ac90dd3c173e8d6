$arrays
/* Value references. */
enum {
    FIRST_SENSOR = 1,
    FIRST_SETPOINT = FIRST_SENSOR + LAW_SENSORS,
    FIRST_CONTROL = FIRST_SETPOINT + LAW_SETPOINTS,
    LAW_STATUS = FIRST_CONTROL + LAW_CONTROLS,
    SAMPLE_TIME,
    DELAY,
    IMPORTER_DELAY
};
#define SKIPS_ZEROS $skips_zeros
#define ENABLE $enable /* its value reference, after which comes gates_on; 0 if it has none */
#define LONGEST_DELAY ${NAME}_LONGEST_DELAY
$sensor
typedef struct {
    Law law;
    Sensor sensor;
    bool stepped, sampled, warned;
    double last_sample;
    double queue[LONGEST_DELAY + 1][LAW_CONTROLS]; /* the newest control first */
} Memory;

static void model_start(double *r) {}

static void start_law(Law *law, const double *r) {
    ${name}_config config;
    ${name}_defaults(&config);
    config.delay = (int)fmax(r[DELAY], r[IMPORTER_DELAY]);
    ${name}_init(law, &config);
}

static void take_gains(Law *law, const double *r) {
$gains
}
