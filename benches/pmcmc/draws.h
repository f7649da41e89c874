/* Random draws by the usual fast, exact methods, one at a time. */

#include <math.h>
#include <stdint.h>

/* xoshiro256++ (Blackman and Vigna 2021). */
typedef struct {
    uint64_t s[4];
} Rng;

static inline uint64_t rotated(uint64_t x, int k) { return x << k | x >> (64 - k); }

static inline uint64_t bits(Rng *rng) {
    uint64_t *s = rng->s;
    uint64_t result = rotated(s[0] + s[3], 23) + s[0];
    uint64_t shifted = s[1] << 17;
    s[2] ^= s[0];
    s[3] ^= s[1];
    s[1] ^= s[2];
    s[0] ^= s[3];
    s[2] ^= shifted;
    s[3] = rotated(s[3], 45);
    return result;
}

/* Never 0 or 1. */
static inline double uniform(Rng *rng) { return ((double)(int64_t)(bits(rng) >> 12) + 0.5) * 0x1p-52; }

/* Marsaglia and Tsang's (2000) ziggurat: 256 layers of this area, the lowest of which ends in a tail. */
#define LAYER_AREA 4.92867323399e-3
#define TAIL 3.6541528853610088
static double edges[257], heights[257];

#define FACTORIALS 65536
static double log_factorials[FACTORIALS];

__attribute__((constructor)) static void tabulate(void) {
    edges[0] = LAYER_AREA / exp(-0.5 * TAIL * TAIL);
    edges[1] = TAIL;
    for (int n = 1; n < 255; n++) edges[n + 1] = sqrt(-2 * log(LAYER_AREA / edges[n] + exp(-0.5 * edges[n] * edges[n])));
    for (int n = 0; n <= 256; n++) heights[n] = exp(-0.5 * edges[n] * edges[n]);
    for (int n = 0; n < FACTORIALS; n++) log_factorials[n] = lgamma(n + 1.0);
}

static inline double log_factorial(double k) { return k < FACTORIALS ? log_factorials[(int)k] : lgamma(k + 1); }

static inline double normal(Rng *rng) {
    for (;;) {
        uint64_t word = bits(rng);
        int layer = word & 255;
        double x = (double)((int64_t)word >> 11) * 0x1p-52 * edges[layer];
        if (__builtin_expect(fabs(x) < edges[layer + 1], 1)) return x;
        if (layer == 0) {
            double beyond;
            do beyond = -log(uniform(rng)) / TAIL;
            while (-2 * log(uniform(rng)) < beyond * beyond);
            return copysign(TAIL + beyond, x);
        }
        if (heights[layer] + uniform(rng) * (heights[layer + 1] - heights[layer]) < exp(-0.5 * x * x)) return x;
    }
}

/* Gamma draws of mean 1, by Marsaglia and Tsang's (2000) squeeze. A shape under 1 is raised by 1, and the draw
   multiplied by a power of a uniform number, in a loop that the compiler vectorises. */
static inline void unit_gammas(Rng *rng, double shape, int count, double *restrict to, double *restrict spare) {
    double d = shape + (shape < 1) - 1.0 / 3, c = 1 / sqrt(9 * d);
    for (int n = 0; n < count;) {
        double z = normal(rng), root = 1 + c * z, v = root * root * root, u = uniform(rng);
        if (v > 0 && (u < 1 - 0.0331 * z * z * z * z || log(u) < 0.5 * z * z + d * (1 - v + log(v)))) to[n++] = d * v / shape;
    }
    if (shape >= 1) return;
    for (int n = 0; n < count; n++) spare[n] = uniform(rng);
    for (int n = 0; n < count; n++) to[n] *= exp(log(spare[n]) / shape);
}

/* By inversion under a mean of 10, and then by Hörmann's (1993) transformed rejection, PTRS. */
static inline double poisson(Rng *rng, double mean) {
    if (mean < 10) {
        double mass = exp(-mean), left = uniform(rng) - mass, k = 0;
        while (left > 0 && mass > 0) left -= mass *= mean / ++k;
        return k;
    }
    double b = 0.931 + 2.53 * sqrt(mean), a = 0.02483 * b - 0.059, squeeze = 0.9277 - 3.6224 / (b - 2);
    for (;;) {
        double u = uniform(rng) - 0.5, v = uniform(rng), rest = 0.5 - fabs(u);
        double k = floor((2 * a / rest + b) * u + mean + 0.43);
        if (rest >= 0.07 && v <= squeeze) return k;
        if (k < 0 || (rest < 0.013 && v > rest)) continue;
        double height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (rest * rest) + b);
        if (log(height) <= k * log(mean) - mean - log_factorial(k)) return k;
    }
}

/* The same for a binomial count with p at most 1/2: Hörmann's BTRS. */
static inline double rare_binomial(Rng *rng, double n, double p) {
    double q = 1 - p, odds = p / q;
    if (n * p < 10) {
        double mass = exp(n * log(q)), left = uniform(rng) - mass, k = 0;
        for (; left > 0 && k < n; k++) left -= mass *= odds * (n - k) / (k + 1);
        return k;
    }
    double sd = sqrt(n * p * q), b = 1.15 + 2.53 * sd, a = 0.0248 * b + 0.01 * p - 0.0873, squeeze = 0.92 - 4.2 / b;
    for (;;) {
        double u = uniform(rng) - 0.5, v = uniform(rng), rest = 0.5 - fabs(u);
        double k = floor((2 * a / rest + b) * u + n * p + 0.5);
        if (k < 0 || k > n) continue;
        if (rest >= 0.07 && v <= squeeze) return k;
        double mode = floor((n + 1) * p), height = v * (2.83 + 5.1 / b) * sd / (a / (rest * rest) + b);
        double ways = log_factorial(mode) + log_factorial(n - mode) - log_factorial(k) - log_factorial(n - k);
        if (log(height) <= ways + (k - mode) * log(odds)) return k;
    }
}

static inline double binomial(Rng *rng, double n, double p) {
    return p <= 0.5 ? rare_binomial(rng, n, p) : n - rare_binomial(rng, n, 1 - p);
}
