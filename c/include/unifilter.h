/* unifilter's analysis of an ensemble in your own arrays. docs/coupling.md is the manual.
 *
 * Text is UTF-8 and ends with a zero byte. Text and numbers are copied, except the members' values.
 * A handle may be used by one thread at a time. The library prints nothing and handles no signal. */

#ifndef UNIFILTER_H
#define UNIFILTER_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* What the functions return. After any but the first, unifilter_error says what went wrong. */
enum {
    UNIFILTER_OK = 0,
    /* The device or the disk failed. Some cells may be updated. */
    UNIFILTER_FAILED = 1,
    /* An argument, a key or a reading is wrong. */
    UNIFILTER_BAD_INPUT = 2,
    /* A fault in the library. Some cells may be updated. */
    UNIFILTER_BUG = 3
};

/* An ensemble, its keys, its next readings, and what its analyses have learned. */
typedef struct unifilter unifilter;

unifilter *unifilter_new(void);

/* Takes NULL too. The members' arrays stay yours. */
void unifilter_free(unifilter *handle);

/* Lends a variable of all the members. Every analysis updates it in place, so it must last until the handle is freed
 * or the name is lent again. `dimensions` has `rank` names with commas between them, such as "member, y, x", and
 * `shape` their lengths. The last is the fastest. NaN is a masked cell. */
int unifilter_variable_f32(unifilter *handle, const char *name, const char *dimensions, int rank, const int64_t *shape,
                           float *values);
int unifilter_variable_f64(unifilter *handle, const char *name, const char *dimensions, int rank, const int64_t *shape,
                           double *values);

/* Copies a coordinate, or replaces it. A dimension without one counts from 0. */
int unifilter_coordinate(unifilter *handle, const char *name, const char *dimensions, int rank, const int64_t *shape,
                         const double *values);

/* Gives a variable or a coordinate an attribute, such as "units" or "_FillValue". Numbers are given as text. */
int unifilter_attribute(unifilter *handle, const char *variable, const char *name, const char *text);

/* Sets a key of `analyse`, such as "filter.localization", or one of "threads", "backend", "member_dim", "config",
 * "out" and "overwrite". An empty value unsets it. The keys of `analyse` are checked by the next analysis. */
int unifilter_set(unifilter *handle, const char *key, const char *value);

/* Adds `count` readings of a variable, or of an expression in several, for the next analysis. */
int unifilter_readings(unifilter *handle, const char *variable, int64_t count, const double *values);

/* Gives the readings that were added last their "sd", or a coordinate. `count` is theirs, or 1 for all of them. */
int unifilter_column(unifilter *handle, const char *name, int64_t count, const double *values);

/* Updates the members by the readings that were added, and forgets those, even if it fails. What it learns goes on to
 * the next analysis. */
int unifilter_analyse(unifilter *handle);

/* The same, by the readings in a file. */
int unifilter_analyse_file(unifilter *handle, const char *path);

/* Goes on from what an earlier run learned, given the text of its last summary. */
int unifilter_resume(unifilter *handle, const char *summary);

/* These are never NULL. They are empty unless the last analysis succeeded, and last until the next one. */
const char *unifilter_summary(const unifilter *handle);  /* as summary.json */
const char *unifilter_warnings(const unifilter *handle); /* a line each */
const char *unifilter_table(const unifilter *handle);    /* as readings.csv */

/* Why the last call that returns a status failed, or empty. It lasts until the next such call. */
const char *unifilter_error(const unifilter *handle);

#ifdef __cplusplus
}
#endif

#endif
