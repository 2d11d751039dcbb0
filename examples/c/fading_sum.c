/* The filter of examples/my_filter.py as a program, for images in Gaussian noise. See docs/reference/protocol.md.
 *
 *     cc -O2 -o fading_sum fading_sum.c -lm
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { MODEL = 1, TRIAL = 2, FRAMES = 3 };

typedef struct {
    double frame, label, score, x, vx, y, vy, amplitude, ess, spread;
} Estimate;

static FILE *requests, *answers;
static int rows, columns, reach_down, reach_across;
static double memory, amplitude, noise_power, psf[4096];
static double *sums, *next_sums;
static float *frame;

static void fail(const char *why) {
    fprintf(stderr, "fading_sum: %s\n", why);
    exit(1);
}

static void receive(void *data, size_t bytes) {
    if (fread(data, 1, bytes, requests) != bytes) fail("a request was cut short");
}

/* Reads at most `most` numbers from the model's line of this name, and returns how many there were. */
static int numbers(const char *model, const char *name, double *values, int most) {
    char start[80], *end;
    snprintf(start, sizeof start, "\n%s = ", name);
    const char *at = strstr(model, start);
    if (!at) fail(name);
    at += strlen(start);
    int count = 0;
    while (count < most && *at != '\n') {
        values[count++] = strtod(at, &end);
        at = end + (*end == ';');
    }
    return count;
}

static void read_model(size_t bytes) {
    char *model = calloc(bytes + 1, 1);
    double cells[3] = {0}, centre[2] = {0};
    receive(model, bytes);
    if (numbers(model, "cells", cells, 3) != 2 || !strstr(model, "frame_kind = \"real\"")) fail("it takes real images");
    numbers(model, "template_centre", centre, 2);
    rows = cells[0], columns = cells[1], reach_down = centre[0], reach_across = centre[1];
    if (numbers(model, "template", psf, 4096) != (2 * reach_down + 1) * (2 * reach_across + 1)) fail("the PSF is too wide");
    numbers(model, "amplitude", &amplitude, 1);
    numbers(model, "noise_power", &noise_power, 1);
    numbers(model, "parameters.memory", &memory, 1);
    free(model);
    sums = realloc(sums, rows * columns * sizeof *sums);
    next_sums = realloc(next_sums, rows * columns * sizeof *next_sums);
    frame = realloc(frame, rows * columns * sizeof *frame);
}

static int is_inside(int row, int column) {
    return row >= 0 && row < rows && column >= 0 && column < columns;
}

static double log_ratio(int row, int column) {
    double total = 0;
    const double *response = psf;
    for (int i = row - reach_down; i <= row + reach_down; i++)
        for (int j = column - reach_across; j <= column + reach_across; j++) {
            double signal = amplitude * *response++;
            if (is_inside(i, j) && !isnan(frame[i * columns + j])) total += signal * (frame[i * columns + j] - signal / 2);
        }
    return total / noise_power;
}

/* A target may have come from any neighbouring cell; take the best. */
static double best_earlier(int row, int column) {
    double best = 0;
    for (int i = row - 1; i <= row + 1; i++)
        for (int j = column - 1; j <= column + 1; j++)
            if (is_inside(i, j) && sums[i * columns + j] > best) best = sums[i * columns + j];
    return best;
}

static Estimate step(void) {
    Estimate best = {0, 0, -INFINITY, NAN, NAN, NAN, NAN, NAN, NAN, NAN};
    for (int row = 0; row < rows; row++)
        for (int column = 0; column < columns; column++) {
            double sum = next_sums[row * columns + column] = memory * best_earlier(row, column) + log_ratio(row, column);
            if (sum > best.score) best.score = sum, best.x = column, best.y = row;
        }
    memcpy(sums, next_sums, rows * columns * sizeof *sums);
    return best;
}

int main(void) {
    if (!getenv("TBDRUN_INPUT") || !getenv("TBDRUN_OUTPUT")) fail("tbdrun starts this program, as a filter of type program");
    requests = fopen(getenv("TBDRUN_INPUT"), "rb");
    answers = fopen(getenv("TBDRUN_OUTPUT"), "wb");
    double header[2], time;
    while (fread(header, sizeof header, 1, requests)) {
        if (header[0] == MODEL) {
            double version = 1;
            read_model(header[1]);
            fwrite(&version, sizeof version, 1, answers);
        } else if (header[0] == TRIAL) {
            memset(sums, 0, rows * columns * sizeof *sums);
        } else {
            if (header[1] != 1) fail("it takes one frame at a time");
            receive(&time, sizeof time);
            receive(frame, rows * columns * sizeof *frame);
            clock_t began = clock();
            Estimate estimate = step();
            double seconds_and_count[2] = {(double)(clock() - began) / CLOCKS_PER_SEC, 1};
            fwrite(seconds_and_count, sizeof seconds_and_count, 1, answers);
            fwrite(&estimate, sizeof estimate, 1, answers);
        }
        fflush(answers);
    }
    return 0;
}
