/* The nominal plant, M dz/dt = f(z, u), and what was designed from it. Entries of 0 and 1 have
 * been worked into the code.
 */
static const struct {
$declared
} MODEL = {
$values
};
