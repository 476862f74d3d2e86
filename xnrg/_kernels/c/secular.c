/* The roots of f(x) = 1/rho + Σ_i weight[i] / (pole[i] - x), for rising poles and weights > 0.

   One root lies above each pole. It is kept as its `distance` from the nearer pole, its `origin`,
   so that all differences to poles are accurate. Each step fits two poles and a constant to f and
   its slopes: the "middle way" of R.-C. Li, LAPACK Working Note 89. LAPACK finds one root at a
   time, which is most of its work on a small matrix. Here several share each instruction. */

enum { LANES = 4, MOST_STEPS = 200 };
enum { SURE_STEPS = 3 }; /* Nearly every root needs so many, so none is taken out before. */

typedef double Lanes __attribute__((vector_size(8 * LANES)));
typedef int64_t Mask __attribute__((vector_size(8 * LANES))); /* what a comparison gives */

#define EITHER(mask, yes, no) ((Lanes)(((Mask)(yes) & (mask)) | ((Mask)(no) & ~(mask))))
#define SIZE(x) ((Lanes)((Mask)(x) & INT64_MAX))
#define EACH(array, places) ((Lanes){array[places[0]], array[places[1]], array[places[2]], array[places[3]]})

typedef struct {
    double origin, distance;
} Root;

/* Some roots that are still open. The distance lies between `low` and `high`. */
typedef struct {
    count root[LANES];
    Lanes origin, distance, low, high;
    Lanes gap; /* to the next pole, and 0 above the last */
    Mask arrived;
} Open;

/* The sums over the poles below and above some points, and their slopes. */
typedef struct {
    Lanes below, above, slope_below, slope_above;
} Sums;

static inline void sums_at(count n, const double *pole, const double *weight, const Open *r,
                           Sums *found)
{
    Sums s = {{0}, {0}, {0}, {0}};
    for (count i = 0; i < n; i++) {
        Lanes inverse = 1 / ((pole[i] - r->origin) - r->distance), term = weight[i] * inverse;
        Lanes negative = (Lanes)((Mask)inverse & (inverse < 0)), positive = inverse - negative;
        s.below += weight[i] * negative, s.above += weight[i] * positive;
        s.slope_below += term * negative, s.slope_above += term * positive;
    }
    *found = s;
}

/* One step for each root, without branches. */
static inline void improve(count n, const double *pole, const double *weight, double per_rho,
                           int first, Open *r)
{
    Sums s;
    sums_at(n, pole, weight, r, &s);
    Lanes f = per_rho + s.below + s.above, x = r->distance, gap = r->gap, zero = {0};
    Lanes left = EITHER(x > 0, x, gap + x), right = EITHER(x > 0, gap - x, -x);
    Lanes lower = left * left * s.slope_below, upper = right * right * s.slope_above;
    Lanes constant = f + left * s.slope_below - right * s.slope_above;
    if (first) { /* In the middle of the gap, the two poles beside it are the better model. */
        count next[LANES];
        for (int l = 0; l < LANES; l++)
            next[l] = smaller(r->root[l] + 1, n - 1);
        lower = EACH(weight, r->root), upper = EACH(weight, next);
        constant = f + (lower - upper) / left;
        Mask turned = (f < 0) & (gap > 0);
        r->origin = EITHER(turned, EACH(pole, next), r->origin);
        r->high = EITHER(turned, zero, r->high), x = EITHER(turned, -x, x);
    }
    /* The root of c - near / y + far / (gap - y) between 0 and the gap, where y = |x|. */
    Lanes c = EITHER(x > 0, constant, -constant);
    Lanes near = EITHER(x > 0, lower, upper), far = EITHER(x > 0, upper, lower);
    Lanes sum = c * gap + near + far, difference = c * gap - near + far;
    Lanes root = difference * difference + 4 * near * far;
    root = (Lanes){sqrt(root[0]), sqrt(root[1]), sqrt(root[2]), sqrt(root[3])};
    Lanes top = EITHER(sum > 0, 2 * near * gap, sum - root);
    Lanes bottom = EITHER(sum > 0, sum + root, 2 * c);
    top = EITHER(gap > 0, EITHER(x > 0, top, -top), x * x * s.slope_below);
    Lanes next = top / EITHER(gap > 0, bottom, f + x * s.slope_below);

    r->low = EITHER(f < 0, x, r->low), r->high = EITHER(f < 0, r->high, x);
    Mask there = r->arrived | (SIZE(f) <= 4e-16 * (per_rho + s.above - s.below));
    /* The error is squared in each step, so one this small leaves only rounding. */
    Mask tiny = SIZE(next - x) <= (first ? -1 : 4e-9) * SIZE(x);
    Mask stands = tiny | ((r->low < next) & (next < r->high));
    next = EITHER(stands, next, (r->low + r->high) / 2);
    r->distance = EITHER(there, x, next);
    r->arrived = there | tiny | (~stands & (r->high - r->low <= 4e-16 * SIZE(next)));
}

static inline void move(Open *open, count from, count to)
{
    Open *a = open + from / LANES, *b = open + to / LANES;
    int k = from % LANES, l = to % LANES;
    b->root[l] = a->root[k], b->origin[l] = a->origin[k], b->distance[l] = a->distance[k];
    b->low[l] = a->low[k], b->high[l] = a->high[k], b->gap[l] = a->gap[k];
    b->arrived[l] = a->arrived[k];
}

/* The weights add up to at most 1. Returns 0, or else how many roots were not found.

   Each pass makes one step for all roots that are `open`, which has room for n + LANES. */
static count find_roots(count n, const double *pole, const double *weight, double rho, Root *roots,
                        Open *open)
{
    if (n == 1) {
        roots[0] = (Root){pole[0], rho * weight[0]};
        return 0;
    }
    for (count j = 0; j < n; j++) {
        Open *r = open + j / LANES;
        double gap = j + 1 < n ? pole[j + 1] - pole[j] : 0, reach = j + 1 < n ? gap : 1.001 * rho;
        int l = j % LANES;
        r->root[l] = j, r->origin[l] = pole[j], r->distance[l] = reach / 2;
        r->low[l] = 0, r->high[l] = reach, r->gap[l] = gap, r->arrived[l] = 0;
    }
    count left = n;
    for (int step = 0; left && step < MOST_STEPS; step++) {
        for (count k = left; k % LANES; k++) /* spare lanes repeat the last root */
            move(open, left - 1, k);
        for (count k = 0; k * LANES < left; k++)
            improve(n, pole, weight, 1 / rho, !step, open + k);
        if (step < SURE_STEPS - 1)
            continue;
        count still = 0;
        for (count k = 0; k < left; k++) {
            Open *r = open + k / LANES;
            int l = k % LANES;
            roots[r->root[l]] = (Root){r->origin[l], r->distance[l]};
            int arrived = r->arrived[l] != 0;
            move(open, k, still);
            still += !arrived;
        }
        left = still;
    }
    return left;
}
