
/* Find the operating point for the set-points, as at a start. The result is not 0 if none is. */
static void find_operating_point(const ${name}_instance *c, ${name}_state *next, real *result) {
$code
}
