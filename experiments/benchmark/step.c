/* About the fastest that one adaptive Tsit5 step of information_treatment can be: a bare vectorised loop,
   with no refills and no labels. kernels.py supplies TABLEAU and reads the nanoseconds per step. */
#include <math.h>
#include <stdio.h>
#include <time.h>

enum { LANES = 256, STEPS = 256, REPEATS = 50 };
static const double A[7][7] = {TABLEAU};
static double y[3][LANES], slope[3][LANES], size[LANES], p[9][LANES];

/* The states are s2, u and tau. */
#define RATES(x, k, i) { \
    double s1 = 1 - x[0] - x[1] - x[2], f = p[3][i] * x[1] + p[4][i] * x[1] / (x[1] + p[5][i]); \
    k[0] = f * s1 - (p[6][i] + p[0][i]) * x[0]; \
    k[1] = (p[1][i] * s1 + p[8][i] * x[2] - p[2][i] - p[0][i] - p[7][i]) * x[1]; \
    k[2] = p[7][i] * x[1] - (p[8][i] * x[1] + p[0][i]) * x[2]; }
#define EACH(n, count) _Pragma("GCC unroll 7") for (int n = 0; n < count; n++)

static void step(void) {
    for (int i = 0; i < LANES; i++) {
        double k[7][3], x[3], h = size[i], worst = 0;
        EACH(n, 3) k[0][n] = slope[n][i];
        EACH(stage, 6) {
            EACH(n, 3) {
                double sum = 0;
                EACH(j, 6) if (j <= stage) sum += A[stage][j] * k[j][n];
                x[n] = y[n][i] + h * sum;
            }
            RATES(x, k[stage + 1], i)
        }
        EACH(n, 3) {
            double error = 0;
            EACH(j, 7) error += A[6][j] * k[j][n];
            error *= h / (1e-9 + 1e-6 * fmax(fabs(x[n]), fabs(y[n][i])));
            worst += error * error / 3;
        }
        EACH(n, 3) {
            y[n][i] = worst <= 1 ? x[n] : y[n][i];
            slope[n][i] = worst <= 1 ? k[6][n] : k[0][n];
        }
        size[i] = h * fminf(10, fmaxf(0.2f, 0.9f * expf(-0.1f * logf((float)worst + 1e-30f))));
    }
}

int main(void) {
    const double values[9] = {0.01, 0.8, 0.01, 0.9, 0.1, 0.01, 0.9, 0.5, 0.9};
    double best = 1e300;
    for (int repeat = 0; repeat < REPEATS; repeat++) {
        for (int i = 0; i < LANES; i++) {
            double x[3] = {0.1, 0.01 + 0.002 * i, 0.2}, k[3];
            EACH(n, 9) p[n][i] = values[n];
            RATES(x, k, i)
            EACH(n, 3) y[n][i] = x[n], slope[n][i] = k[n];
            size[i] = 0.1;
        }
        clock_t begin = clock();
        for (int at = 0; at < STEPS; at++) step();
        best = fmin(best, 1e9 * (clock() - begin) / CLOCKS_PER_SEC / (LANES * STEPS));
    }
    printf("%f %f\n", best, y[1][0]);
}
