/* The twins of `locate` and `add_moments` in ../arrays.py. */

/* ln x for x >= 1, to rounding. Unlike that of the C library, it works on several at once. */
static inline double logarithm(double x)
{
    const uint64_t root_half = 0x3fe6a09e667f3bcd, two_to_52 = 0x4330000000000000;
    union {
        double value;
        uint64_t bits;
    } mantissa = {x}, power;
    uint64_t exponent = (mantissa.bits - root_half) >> 52;
    mantissa.bits -= exponent << 52; /* now between 1/√2 and √2 */
    power.bits = two_to_52 | exponent;
    /* ln m = 2 atanh s, whose series ends after ten terms, as |s| < 0.172. */
    double s = (mantissa.value - 1) / (mantissa.value + 1), q = s * s, q2 = q * q, q4 = q2 * q2;
    double series = 1 + q * (1. / 3) + q2 * (1. / 5 + q * (1. / 7)) +
                    q4 * (1. / 9 + q * (1. / 11) + q2 * (1. / 13 + q * (1. / 15)) +
                          q4 * (1. / 17 + q * (1. / 19)));
    return (power.value - 0x1p52) * 0.6931471805599453 + 2 * s * series;
}

PUBLIC void locate(count batch, count poles, const double *restrict x, double T, double step,
                   count half, int32_t *restrict bin, double *restrict place)
{
    const double per_T = 1 / T, per_step = 1 / step;
    for (count point = 0; point < batch; point++, x += poles, bin += poles, place += poles) {
        const double middle = half * (2. * point + 1);
        for (count p = 0; p < poles; p++) {
            double size = fabs(x[p]) * per_T, root = sqrt(1 + size * size);
            double u = copysign(logarithm(size + root) * per_step, x[p]);
            double below = __builtin_rint(u);
            below -= below > u ? 1. : 0.;
            place[p] = u - below - 0.5;
            bin[p] = (int32_t)(below + middle);
        }
    }
}

/* Returns how many poles lie outside the `bins`. `totals` is [copy, bin, order]. */
PUBLIC count add_moments(count poles, const int32_t *bin, const double *place, count bins,
                         count orders, count copies, const count (*starts)[3],
                         const number *all_A, const number *all_B, wide *all_totals)
{
    count outside = 0;
    for (count p = 0; p < poles; p++)
        outside += (uint32_t)bin[p] >= (uint32_t)bins;
    for (count copy = 0; copy < copies && !outside; copy++) {
        const number *A = all_A + starts[copy][0], *B = all_B + starts[copy][1];
        wide *restrict totals = all_totals + starts[copy][2];
        for (count p = 0; p < poles; p++) {
            wide weight = (wide)A[p] * B[p], *own = totals + bin[p] * orders;
            if (orders == 2) {
                own[0] += weight, own[1] += weight * place[p];
                continue;
            }
            for (count order = 0; order < orders; order++, weight *= place[p])
                own[order] += weight;
        }
    }
    return outside;
}
