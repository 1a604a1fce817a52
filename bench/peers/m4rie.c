/* Times M4RIE's mzed_mul on one core.
 *
 * Usage: m4rie DEGREE ROWS DEPTH WIDTH RUNS
 * Prints the processor seconds of the fastest of RUNS products over GF(2^DEGREE).
 */

#include <m4rie/m4rie.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

/* The whole process, so that a build with threads gains nothing from them. */
static double processor_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &now);
    return now.tv_sec + now.tv_nsec * 1e-9;
}

int main(int argc, char **argv) {
    int degree = argc == 6 ? atoi(argv[1]) : 0;
    if (degree < 2 || degree > 16) {
        fputs("usage: m4rie DEGREE ROWS DEPTH WIDTH RUNS, with a degree from 2 to 16\n", stderr);
        return 2;
    }
    int rows = atoi(argv[2]), depth = atoi(argv[3]), width = atoi(argv[4]), runs = atoi(argv[5]);

    gf2e *field = gf2e_init(irreducible_polynomials[degree][1]);
    mzed_t *left = mzed_init(field, rows, depth);
    mzed_t *right = mzed_init(field, depth, width);
    mzed_t *product = mzed_init(field, rows, width);
    mzed_randomize(left);
    mzed_randomize(right);

    double best = 0;
    for (int run = 0; run < runs; run++) {
        double start = processor_seconds();
        mzed_mul(product, left, right);
        double seconds = processor_seconds() - start;
        if (run == 0 || seconds < best)
            best = seconds;
    }
    printf("%.6f\n", best);
    return 0;
}
