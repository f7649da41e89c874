/* Bootstrap particle filters for two models, each written out by hand, for `pmcmc_peer.py`.

   Each variable is an array over the members. The draws are made first, so that the compiler vectorises the rest. */

#include <stdlib.h>
#include <string.h>

#include "draws.h"

/* Stands for the log of 0, since -ffast-math has no infinities. */
#define NEVER -1e300

typedef struct {
    int members, variables;
    /* A row for each variable, and then some for the model's own use. */
    double *rows, *log_weights, *weights;
    int *parents;
    double log_likelihood;
} Cloud;

static Cloud cloud_at(const double *start, int variables, int spare_rows, int members) {
    double *all = calloc((size_t)(2 + variables + spare_rows) * members, sizeof(double));
    Cloud cloud = {members, variables, all + 2 * members, all, all + members, calloc(members + 1, sizeof(int)), 0};
    for (int n = 0; n < variables * members; n++) cloud.rows[n] = start[n / members];
    return cloud;
}

static double *row(const Cloud *cloud, int n) { return cloud->rows + (size_t)n * cloud->members; }

static double finish(Cloud *cloud) {
    free(cloud->log_weights);
    free(cloud->parents);
    return cloud->log_likelihood;
}

/* Adds the log of the mean weight to the likelihood, and resamples systematically if under half the members count. */
static void weigh(Cloud *cloud, Rng *rng) {
    int members = cloud->members, *restrict parents = cloud->parents;
    double *restrict logs = cloud->log_weights, *restrict weights = cloud->weights;
    double top = NEVER, total = 0, squares = 0;
    for (int n = 0; n < members; n++) top = fmax(top, logs[n]);
    for (int n = 0; n < members; n++) {
        weights[n] = exp(fmax(logs[n] - top, -300));
        total += weights[n];
        squares += weights[n] * weights[n];
    }
    double log_mean = top + log(total / members);
    cloud->log_likelihood += log_mean;
    if (total * total >= 0.5 * members * squares) {
        for (int n = 0; n < members; n++) logs[n] -= log_mean;
        return;
    }
    /* Each member marks where the copies of later ones start, which takes no branch. */
    memset(parents, 0, members * sizeof(int));
    double reached = uniform(rng);
    for (int n = 1; n < members; n++) {
        reached += weights[n - 1] * members / total;
        parents[reached < members ? (int)reached : members] = n;
    }
    for (int n = 1; n < members; n++) parents[n] = parents[n] > parents[n - 1] ? parents[n] : parents[n - 1];
    for (int v = 0; v < cloud->variables; v++) {
        double *restrict x = row(cloud, v);
        for (int n = 0; n < members; n++) weights[n] = x[parents[n]];
        memcpy(x, weights, members * sizeof(double));
    }
    memset(logs, 0, members * sizeof(double));
}

/* Nicholson's blowflies, in Wood's (2010) model with steps of two days. `known` has the first 8 counts, oldest first. */
double blowflies(const double *theta, const double *known, const double *counts, int times, int members, Rng *seed) {
    enum { LAGS = 8 };
    const double dt = 2, P = theta[0], delta = theta[1], N0 = theta[2], sP = theta[3], sd = theta[4];
    const double size = 1 / (theta[5] * theta[5]);
    Rng rng = *seed;
    Cloud cloud = cloud_at(known, LAGS, 3, members);
    double *restrict births = row(&cloud, LAGS), *restrict survival = row(&cloud, LAGS + 1);
    for (int t = 0; t < times; t++) {
        /* The rows are a ring, in which the new count takes the place of the oldest. */
        double *restrict oldest = row(&cloud, t % LAGS), *restrict latest = row(&cloud, (t + LAGS - 1) % LAGS);
        unit_gammas(&rng, dt / (sP * sP), members, births, row(&cloud, LAGS + 2));
        unit_gammas(&rng, dt / (sd * sd), members, survival, row(&cloud, LAGS + 2));
        for (int n = 0; n < members; n++) {
            births[n] *= P * dt * oldest[n] * exp(-oldest[n] / N0);
            survival[n] = exp(-delta * dt * survival[n]);
        }
        for (int n = 0; n < members; n++) oldest[n] = poisson(&rng, births[n]) + binomial(&rng, latest[n], survival[n]);
        double y = counts[t], ways = lgamma(y + size) - lgamma(size) - lgamma(y + 1) + size * log(size);
        for (int n = 0; n < members; n++)
            cloud.log_weights[n] += ways + y * log(oldest[n] + 1e-300) - (y + size) * log(oldest[n] + size);
        weigh(&cloud, &rng);
    }
    *seed = rng;
    return finish(&cloud);
}

/* Cholera in Dacca, after King and others (2008), with 20 steps a month. `known` has the start, and then for each step
   the population, its growth, and the rates of infection by contact and from the environment. */
double cholera(const double *theta, const double *known, const double *deaths, int times, int members, Rng *seed) {
    enum { VARIABLES = 5, STEPS = 20 };
    const double dt = 1.0 / 240, mortality = 0.02, gam = theta[0], waning = 3 * theta[1], deltaI = theta[2];
    const double noise = theta[3] / sqrt(dt), tau = theta[4];
    Rng rng = *seed;
    Cloud cloud = cloud_at(known, VARIABLES, 2, members);
    double *restrict S = row(&cloud, 0), *restrict I = row(&cloud, 1), *restrict R1 = row(&cloud, 2);
    double *restrict R2 = row(&cloud, 3), *restrict R3 = row(&cloud, 4), *restrict D = row(&cloud, 5);
    double *restrict z = row(&cloud, 6);
    known += VARIABLES;
    for (int t = 0; t < times; t++) {
        memset(D, 0, members * sizeof(double));
        for (int step = 0; step < STEPS; step++, known += 4) {
            const double pop = known[0], born = known[1] + mortality * pop, contact = known[2], outside = known[3];
            for (int n = 0; n < members; n++) z[n] = normal(&rng);
#pragma GCC ivdep
            for (int n = 0; n < members; n++) {
                double s = S[n], i = I[n], r1 = R1[n], r2 = R2[n], r3 = R3[n];
                double infections = (outside + (contact + noise * z[n]) * i / pop) * s;
                S[n] = fmax(0, s + (born - infections - mortality * s + waning * r3) * dt);
                I[n] = fmax(0, i + (infections - (deltaI + mortality + gam) * i) * dt);
                R1[n] = fmax(0, r1 + (gam * i - (waning + mortality) * r1) * dt);
                R2[n] = fmax(0, r2 + (waning * r1 - (waning + mortality) * r2) * dt);
                R3[n] = fmax(0, r3 + (waning * r2 - (waning + mortality) * r3) * dt);
                D[n] += deltaI * i * dt;
            }
        }
        for (int n = 0; n < members; n++) {
            double sd = tau * D[n] + 1e-100, miss = (deaths[t] - D[n]) / sd;
            cloud.log_weights[n] -= 0.5 * miss * miss + log(sd * sqrt(2 * M_PI));
        }
        weigh(&cloud, &rng);
    }
    *seed = rng;
    return finish(&cloud);
}
