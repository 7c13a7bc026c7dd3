/* Runs the filter `kalman` on the rows [y, u] of in.bin, and writes a `Row` for each to out.bin.
 * It prints the bytes of stack that the filter took, and fails if a failed step changes the state. */
#include <stdio.h>
#include <string.h>

#include "kalman.h"

#ifdef KALMAN_INPUTS
#define WIDTH (KALMAN_OUTPUTS + KALMAN_INPUTS)
#define AND_U , given + KALMAN_OUTPUTS
#else
#define WIDTH KALMAN_OUTPUTS
#define AND_U
#endif

#ifdef ON_BOARD
void paint_stack(void);
long stack_touched(void);
#else
static void paint_stack(void) {}
static long stack_touched(void) { return 0; }
#endif

typedef struct {
    kalman_real updated, predicted, distance;
    kalman_real mean[KALMAN_STATES], cov[KALMAN_STATES * KALMAN_STATES];
} Row;

static kalman_state state, before;
static kalman_real given[WIDTH];
static Row row;

static int has_changed(void) { return memcmp(&state, &before, sizeof state) != 0; }

int main(void)
{
    FILE *in = fopen("in.bin", "rb");
    FILE *out = fopen("out.bin", "wb");
    long stack = 0;
    if (!in || !out || kalman_init(&state)) return 1;

    while (fread(given, sizeof given, 1, in)) {
        paint_stack();
        before = state;
        row.updated = kalman_update(&state, given AND_U);
        if (row.updated && has_changed()) return 2;
        row.distance = state.distance;
        kalman_mean(&state, row.mean);
        kalman_cov(&state, row.cov);

        before = state;
        row.predicted = kalman_predict(&state AND_U);
        if (row.predicted && has_changed()) return 2;

        const long touched = stack_touched();
        stack = touched > stack ? touched : stack;
        fwrite(&row, sizeof row, 1, out);
    }
    printf("%ld\n", stack);
    fclose(in);
    return fclose(out);
}
