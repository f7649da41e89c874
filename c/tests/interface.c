/* The C interface: an analysis against the Kalman filter's formulas, and the refusals. It writes in its folder. */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "unifilter.h"

/* It is in library.rs. */
int unifilter_test_panic(unifilter *handle);

enum { MEMBERS = 8, CELLS = 3 };

static unifilter *u;
static double heat[MEMBERS][CELLS];
static float rate[MEMBERS];

static void require(int holds, int line) {
    if (!holds) {
        fprintf(stderr, "line %d fails; the last error is: %s\n", line, unifilter_error(u));
        exit(1);
    }
}

#define CHECK(condition) require(condition, __LINE__)
#define OK(call) CHECK((call) == UNIFILTER_OK && !*unifilter_error(u))
#define REFUSED(call, words) CHECK((call) == UNIFILTER_BAD_INPUT && strstr(unifilter_error(u), words))

/* The cell after the last stands for the rate. */
static double value(int member, int cell) { return cell < CELLS ? heat[member][cell] : rate[member]; }

static double mean(int cell) {
    double sum = 0;
    for (int m = 0; m < MEMBERS; m++) sum += value(m, cell);
    return sum / MEMBERS;
}

static double covariance(int a, int b) {
    double sum = 0;
    for (int m = 0; m < MEMBERS; m++) sum += (value(m, a) - mean(a)) * (value(m, b) - mean(b));
    return sum / (MEMBERS - 1);
}

static void start(void) {
    for (int m = 0; m < MEMBERS; m++) {
        rate[m] = (float)cos(3.0 * m);
        for (int n = 0; n < CELLS; n++) heat[m][n] = sin(1.0 + m * (n + 1.5)) + rate[m];
    }
    unifilter_free(u);
    u = unifilter_new();
    OK(unifilter_variable_f64(u, "heat", "member, x", 2, (int64_t[]){MEMBERS, CELLS}, &heat[0][0]));
    OK(unifilter_variable_f32(u, "rate", "member", 1, (int64_t[]){MEMBERS}, rate));
    OK(unifilter_coordinate(u, "x", "x", 1, (int64_t[]){CELLS}, (double[]){10, 20, 30}));
}

static void read_middle(double reading) {
    OK(unifilter_readings(u, "heat", 1, &reading));
    OK(unifilter_column(u, "x", 1, (double[]){20}));
    OK(unifilter_column(u, "sd", 1, (double[]){0.5}));
}

static void is_the_kalman_filter(int from_file) {
    start();
    OK(unifilter_set(u, "filter.localization", "none"));
    OK(unifilter_set(u, "filter.inflation", "1"));
    double means[CELLS + 1], variances[CELLS + 1];
    for (int n = 0; n <= CELLS; n++) {
        double gain = covariance(n, 1) / (covariance(1, 1) + 0.25);
        means[n] = mean(n) + gain * (1.5 - mean(1));
        variances[n] = covariance(n, n) - gain * covariance(n, 1);
    }
    if (from_file) {
        FILE *table = fopen("table.csv", "w");
        CHECK(table && fputs("variable,x,value,sd\nheat,20,1.5,0.5\n", table) >= 0 && !fclose(table));
        OK(unifilter_set(u, "out", "out"));
        OK(unifilter_analyse_file(u, "table.csv"));
        CHECK(!remove("out/ensemble.nc"));
    } else {
        read_middle(1.5);
        OK(unifilter_analyse(u));
    }
    for (int n = 0; n <= CELLS; n++) {
        CHECK(fabs(mean(n) - means[n]) < 1e-6 && fabs(covariance(n, n) - variances[n]) < 1e-6);
    }
    CHECK(strstr(unifilter_summary(u), "\"used\":1,") && strstr(unifilter_table(u), "\nheat,20"));
    CHECK(!*unifilter_warnings(u));
}

static void batches_keep_their_own_columns(void) {
    start();
    OK(unifilter_readings(u, "rate", 1, (double[]){0.1}));
    OK(unifilter_column(u, "sd", 1, (double[]){2}));
    OK(unifilter_readings(u, "heat", 2, (double[]){0.2, 0.3}));
    OK(unifilter_column(u, "x", 2, (double[]){15, 99}));
    OK(unifilter_column(u, "sd", 1, (double[]){3}));
    OK(unifilter_readings(u, "heat", 0, NULL));
    OK(unifilter_analyse(u));
    CHECK(strstr(unifilter_summary(u), "\"readings\":3,\"used\":2,") && strstr(unifilter_warnings(u), "outside"));
}

/* A second analysis differs from a first one of the same members, unless that resumes from the summary. */
static void what_is_learned_goes_on(void) {
    double results[3];
    char summary[1 << 14];
    for (int way = 0; way < 3; way++) {
        start();
        read_middle(3);
        OK(unifilter_analyse(u));
        CHECK(snprintf(summary, sizeof summary, "%s", unifilter_summary(u)) < (int)sizeof summary);
        if (way > 0) {
            double kept[MEMBERS][CELLS];
            float kept_rate[MEMBERS];
            memcpy(kept, heat, sizeof heat), memcpy(kept_rate, rate, sizeof rate);
            start();
            memcpy(heat, kept, sizeof heat), memcpy(rate, kept_rate, sizeof rate);
        }
        if (way == 1) OK(unifilter_resume(u, summary));
        read_middle(3);
        OK(unifilter_analyse(u));
        results[way] = heat[0][1];
    }
    CHECK(results[0] == results[1] && results[0] != results[2]);
}

static void bad_calls_are_refused(void) {
    start();
    double before[MEMBERS][CELLS], spare[2 * MEMBERS];
    memcpy(before, heat, sizeof heat);
    const int64_t members[] = {MEMBERS};
    CHECK(unifilter_analyse(NULL) == UNIFILTER_BAD_INPUT && strstr(unifilter_error(NULL), "null"));
    CHECK(!*unifilter_summary(NULL) && !*unifilter_table(u));
    REFUSED(unifilter_variable_f64(u, NULL, "member", 1, members, spare), "null");
    REFUSED(unifilter_variable_f64(u, "\xff", "member", 1, members, spare), "UTF-8");
    REFUSED(unifilter_variable_f64(u, "a", NULL, 1, members, spare), "null");
    REFUSED(unifilter_variable_f64(u, "a", "member", 1, NULL, spare), "null");
    REFUSED(unifilter_variable_f64(u, "a", "member", 1, members, NULL), "null");
    REFUSED(unifilter_variable_f64(u, "a", "member", -1, members, spare), "-1 dimensions");
    REFUSED(unifilter_variable_f64(u, "a", "member, x", 1, members, spare), "names 2");
    REFUSED(unifilter_variable_f64(u, "a", "z", 1, (int64_t[]){0}, spare), "at least 1");
    REFUSED(unifilter_variable_f64(u, "a", "y, z", 2, (int64_t[]){INT64_MAX, 4}, spare), "too large");
    REFUSED(unifilter_variable_f64(u, "a", "z, z", 2, (int64_t[]){2, 2}, spare), "twice");
    REFUSED(unifilter_variable_f64(u, "a", "member", 1, (int64_t[]){9}, spare), "length 9, and 8 in `heat`");
    REFUSED(unifilter_variable_f64(u, "a", "member", 1, members, &heat[MEMBERS - 1][2]), "overlap");
    REFUSED(unifilter_attribute(u, "cold", "units", "K"), "no variable");
    REFUSED(unifilter_attribute(u, "heat", "valid_min", "low"), "number");
    REFUSED(unifilter_set(u, "threads", "-2"), "count");
    REFUSED(unifilter_set(u, "backend", "abacus"), "reference");
    REFUSED(unifilter_resume(u, "{"), "no summary");
    REFUSED(unifilter_column(u, "x", 1, spare), "no readings");
    REFUSED(unifilter_readings(u, "heat", -1, spare), "negative");
    REFUSED(unifilter_readings(u, "heat", 2, NULL), "null");
    read_middle(1);
    REFUSED(unifilter_column(u, "x", 2, (double[]){1, 2}), "2 values for 1 readings");
    REFUSED(unifilter_analyse_file(u, "table.csv"), "give one");
    read_middle(1);
    OK(unifilter_set(u, "filter.localisation", "3"));
    REFUSED(unifilter_analyse(u), "filter.localization");
    CHECK(unifilter_test_panic(u) == UNIFILTER_BUG && strstr(unifilter_error(u), "on purpose"));
    CHECK(!memcmp(before, heat, sizeof heat));

    OK(unifilter_set(u, "filter.localisation", ""));
    OK(unifilter_attribute(u, "heat", "valid_max", "2.5"));
    read_middle(1);
    OK(unifilter_analyse(u));
    CHECK(memcmp(before, heat, sizeof heat) && strstr(unifilter_summary(u), "\"readings\":1,"));
}

int main(void) {
    is_the_kalman_filter(0);
    is_the_kalman_filter(1);
    batches_keep_their_own_columns();
    what_is_learned_goes_on();
    bad_calls_are_refused();
    unifilter_free(u);
    puts("The C interface passes.");
    return 0;
}
