/* The roots of f(x) = 1/rho + Σ_i weight[i] / (pole[i] - x), for rising poles and weights > 0.

   One root lies above each pole. It is kept as its `distance` from the nearer pole, its `origin`,
   so that all differences to poles are accurate. Each step fits two poles and a constant to f and
   its slopes: the "middle way" of R.-C. Li, LAPACK Working Note 89. LAPACK finds one root at a
   time, which is most of its work on a small matrix. Here several share each instruction. */

enum { LANES = 8, MOST_STEPS = 200 };

typedef struct {
    double origin, distance;
} Root;

typedef struct {
    count root;
    double low, high; /* the distance lies between these */
} Bracket;

/* The sums over the poles below and above some points, and their slopes. */
typedef struct {
    double below[LANES], above[LANES], slope_below[LANES], slope_above[LANES];
} Sums;

static Sums sums_at(count n, const double *pole, const double *weight, const double *origin,
                    const double *distance)
{
    Sums s = {{0}, {0}, {0}, {0}};
    for (count i = 0; i < n; i++)
#pragma omp simd
        for (int l = 0; l < LANES; l++) {
            double inverse = 1 / ((pole[i] - origin[l]) - distance[l]), term = weight[i] * inverse;
            double negative = (inverse - fabs(inverse)) / 2, positive = inverse - negative;
            s.below[l] += weight[i] * negative, s.above[l] += weight[i] * positive;
            s.slope_below[l] += term * negative, s.slope_above[l] += term * positive;
        }
    return s;
}

/* The root of constant - near / x + far / (gap - x) that lies between 0 and the gap. */
static inline double between(double constant, double near, double far, double gap)
{
    double sum = constant * gap + near + far, difference = constant * gap - near + far;
    double root = sqrt(difference * difference + 4 * near * far);
    return sum > 0 ? 2 * near * gap / (sum + root) : (sum - root) / (2 * constant);
}

/* One step for the root in lane l. Returns whether it has arrived. */
static inline int improve(count n, const double *pole, const double *weight, double per_rho,
                          const Sums *s, int l, int first, Bracket *b, Root *root)
{
    count j = b->root;
    double f = per_rho + s->below[l] + s->above[l], x = root->distance, next;
    if (fabs(f) <= 4e-16 * (per_rho + s->above[l] - s->below[l]))
        return 1;
    if (j == n - 1) {
        next = x * x * s->slope_below[l] / (f + x * s->slope_below[l]);
    } else {
        double gap = pole[j + 1] - pole[j], left = x > 0 ? x : gap + x, right = x > 0 ? gap - x : -x;
        /* In the middle of the gap, the two poles beside it are the better model. */
        double lower = first ? weight[j] : left * left * s->slope_below[l];
        double upper = first ? weight[j + 1] : right * right * s->slope_above[l];
        double constant = first ? f + (lower - upper) / left
                                : f + left * s->slope_below[l] - right * s->slope_above[l];
        if (first && f < 0)
            root->origin = pole[j + 1], x = -x, b->high = 0;
        next = x > 0 ? between(constant, lower, upper, gap) : -between(-constant, upper, lower, gap);
    }
    *(f < 0 ? &b->low : &b->high) = x;
    /* The error is squared in each step, so one this small leaves only rounding. */
    int arrived = !first && fabs(next - x) <= 4e-9 * fabs(x);
    if (!arrived && !(b->low < next && next < b->high)) {
        next = (b->low + b->high) / 2;
        arrived = b->high - b->low <= 4e-16 * fabs(next);
    }
    root->distance = next;
    return arrived;
}

/* The weights add up to at most 1. Returns 0, or else how many roots were not found. */
static count find_roots(count n, const double *pole, const double *weight, double rho, Root *roots,
                        Bracket *open)
{
    if (n == 1) {
        roots[0] = (Root){pole[0], rho * weight[0]};
        return 0;
    }
    for (count j = 0; j < n; j++) {
        double reach = j + 1 < n ? pole[j + 1] - pole[j] : 1.001 * rho;
        roots[j] = (Root){pole[j], reach / 2};
        open[j] = (Bracket){j, 0, reach};
    }
    count left = n;
    for (int step = 0; left && step < MOST_STEPS; step++) {
        count still = 0;
        for (count first = 0; first < left; first += LANES) {
            double origin[LANES], distance[LANES];
            for (int l = 0; l < LANES; l++) {
                Root root = roots[open[smaller(first + l, left - 1)].root];
                origin[l] = root.origin, distance[l] = root.distance;
            }
            Sums s = sums_at(n, pole, weight, origin, distance);
            for (int l = 0; l < smaller(LANES, left - first); l++) {
                Bracket b = open[first + l];
                int arrived = improve(n, pole, weight, 1 / rho, &s, l, !step, &b, roots + b.root);
                open[still] = b;
                still += !arrived;
            }
        }
        left = still;
    }
    return left;
}
