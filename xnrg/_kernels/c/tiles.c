/* The twins of `multiply`, `collect` and `row_dots` in ../arrays.py.

   Each works through a table of `entries`, once for every one of the `copies`, which are the points
   of the batch and the members of a stack. `numbers[copy]` says which row of each array is its own. */

enum { STRIP = 64 }; /* rows of one product; thinner ones slow BLAS down */

#if !COMPLEX
/* The same as `product` where the result is symmetric, for little more than half the work. */
static void symmetric_product(real factor, const real *A, Tile a, const real *B, Tile b, real *C,
                              Tile c)
{
    count n = c.rows, strips = n / STRIP;
    for (count s = 0; s < strips; s++) {
        count top = n * s / strips, bottom = n * (s + 1) / strips;
        Tile rows = {a.offset + top * a.down, bottom - top, a.columns, a.down, a.across};
        Tile strip = {c.offset + top * c.down, bottom - top, bottom, c.down, 1};
        product(factor, A, rows, B, b, 1, C, strip);
        for (count j = 0; j < top; j++)
            for (count i = top; i < bottom; i++)
                C[c.offset + j * c.down + i] = C[c.offset + i * c.down + j];
    }
}
#endif

PUBLIC void multiply(count entries, const Tile *a, const Tile *b, const Tile *c,
                     const double *factors, count copies, const count (*numbers)[3],
                     count of_A, count of_B, count of_C,
                     const number *all_A, const number *all_B, number *all_C, count hermitian)
{
    for (count copy = 0; copy < copies; copy++) {
        const number *A = all_A + numbers[copy][0] * of_A, *B = all_B + numbers[copy][1] * of_B;
        number *C = all_C + numbers[copy][2] * of_C;
        for (count e = 0; e < entries; e++) {
            real factor = factors ? factors[e] : 1;
#if !COMPLEX
            if (hermitian && c[e].rows == c[e].columns && c[e].rows >= 2 * STRIP) {
                symmetric_product(factor, A, a[e], B, b[e], C, c[e]);
                continue;
            }
#endif
            product(factor, A, a[e], B, b[e], 1, C, c[e]);
        }
    }
}

/* The strides are arguments of their own, so that the compiler sees the usual ones as constants. */
static inline __attribute__((always_inline)) void
add_tile(real factor, const number *A, count a_down, count a_across, const number *B, count b_down,
         count b_across, number *restrict C, Tile c)
{
    for (count i = 0; i < c.rows; i++, A += a_down, B += b_down, C += c.down)
        for (count j = 0; j < c.columns; j++)
            C[j] += factor * A[j * a_across] * B[j * b_across];
}

PUBLIC void collect(count entries, const Tile *a, const Tile *b, const Tile *c,
                    const double *factors, count copies, const count (*numbers)[3],
                    count of_A, count of_B, count of_C,
                    const number *all_A, const number *all_B, number *all_C)
{
    static const number one = 1;
    for (count copy = 0; copy < copies; copy++)
        for (count e = 0; e < entries; e++) {
            real factor = factors ? factors[e] : 1;
            const number *A = all_A + numbers[copy][0] * of_A + a[e].offset;
            const number *B = b ? all_B + numbers[copy][1] * of_B + b[e].offset : &one;
            number *C = all_C + numbers[copy][2] * of_C + c[e].offset;
            count down = b ? b[e].down : 0, across = b ? b[e].across : 0;
            if (a[e].across == 1 && across == 0)
                add_tile(factor, A, a[e].down, 1, B, down, 0, C, c[e]);
            else if (a[e].across == 1 && across == 1)
                add_tile(factor, A, a[e].down, 1, B, down, 1, C, c[e]);
            else if (a[e].across == 0 && across == 0)
                add_tile(factor, A, a[e].down, 0, B, down, 0, C, c[e]);
            else
                add_tile(factor, A, a[e].down, a[e].across, B, down, across, C, c[e]);
        }
}

static inline number dot(count n, const number *a, count a_step, const number *b, count b_step)
{
    number sum = 0;
#if !COMPLEX
#pragma omp simd reduction(+ : sum)
#endif
    for (count j = 0; j < n; j++)
        sum += a[j * a_step] * b[j * b_step];
    return sum;
}

PUBLIC void row_dots(count entries, const Tile *a, const Tile *b, const Tile *c,
                     const double *factors, count copies, const count (*numbers)[3],
                     count of_A, count of_B, count of_C,
                     const number *all_A, const number *all_B, number *all_C)
{
    for (count copy = 0; copy < copies; copy++)
        for (count e = 0; e < entries; e++) {
            real factor = factors ? factors[e] : 1;
            const number *A = all_A + numbers[copy][0] * of_A + a[e].offset;
            const number *B = all_B + numbers[copy][1] * of_B + b[e].offset;
            number *restrict C = all_C + numbers[copy][2] * of_C + c[e].offset;
            count rows = a[e].rows, columns = a[e].columns;
            if (a[e].down == 1 && b[e].down == 1) {
                for (count j = 0; j < columns; j++, A += a[e].across, B += b[e].across)
                    for (count i = 0; i < rows; i++)
                        C[i] += factor * A[i] * B[i];
                continue;
            }
            int plain = a[e].across == 1 && b[e].across == 1;
            for (count i = 0; i < rows; i++, A += a[e].down, B += b[e].down)
                C[i] += factor * (plain ? dot(columns, A, 1, B, 1)
                                        : dot(columns, A, a[e].across, B, b[e].across));
        }
}
