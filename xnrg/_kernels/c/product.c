/* The product of two matrices. BLAS first copies both, which is most of its time on small ones. */

/* That of SciPy's BLAS, whose address Python hands over. */
static void (*gemm)(const char *, const char *, int *, int *, int *, number *, const number *,
                    int *, const number *, int *, number *, number *, int *);

PUBLIC void use_gemm(void *address) { gemm = address; }

enum { TINY = 100 }; /* multiplications, which take less time than any preparation does */

#if !COMPLEX
enum { LONGEST = 16 * WIDTH }; /* a side, beyond which BLAS is as fast */
enum { ROWS = 6 }; /* at once. Their sums and two vectors of B just fill the registers */

typedef real Unaligned __attribute__((vector_size(sizeof(Vector)), aligned(sizeof(real))));

/* The columns of c, which fill one or two `vectors`, from those of B in a `panel`. */
static inline __attribute__((always_inline)) void
times_panel(real factor, const real *A, Tile a, const Vector *panel, int vectors, real keep, real *C,
            Tile c)
{
    for (count top = 0; top < c.rows; top += ROWS) {
        const real *rows[ROWS];
        Vector sums[ROWS][2] = {{{0}}};
        for (int i = 0; i < ROWS; i++)
            rows[i] = A + a.offset + smaller(top + i, c.rows - 1) * a.down;
        for (count l = 0, at = 0; l < a.columns; l++, at += a.across)
            for (int i = 0; i < ROWS; i++)
                for (int v = 0; v < vectors; v++)
                    sums[i][v] += rows[i][at] * panel[vectors * l + v];
#pragma GCC unroll 6
        for (int i = 0; i < ROWS; i++)
            for (int v = 0; v < vectors && top + i < c.rows; v++) {
                real *own = C + c.offset + (top + i) * c.down + v * WIDTH;
                Vector sum = factor * sums[i][v];
                if ((v + 1) * WIDTH <= c.columns)
                    *(Unaligned *)own = keep == 0 ? sum : *(Unaligned *)own + sum;
                else
                    for (int j = 0; j < WIDTH - 1; j++)
                        if (v * WIDTH + j < c.columns)
                            own[j] = keep == 0 ? sum[j] : own[j] + sum[j];
            }
    }
}

static void small_product(real factor, const real *A, Tile a, const real *B, Tile b, real keep,
                          real *C, Tile c)
{
    Vector panel[2 * LONGEST];
    for (count left = 0; left < c.columns; left += 2 * WIDTH) {
        Tile part = {c.offset + left, c.rows, smaller(2 * WIDTH, c.columns - left), c.down, 1};
        const real *from = B + b.offset + left * b.across;
        int vectors = part.columns > WIDTH ? 2 : 1;
        for (int v = 0; v < vectors; v++) {
            count places[WIDTH]; /* spare columns repeat the last one */
            for (int j = 0; j < WIDTH; j++)
                places[j] = smaller(v * WIDTH + j, part.columns - 1) * b.across;
            if (b.across == 1 && (v + 1) * WIDTH <= part.columns)
                for (count l = 0; l < a.columns; l++)
                    panel[vectors * l + v] = *(const Unaligned *)(from + l * b.down + v * WIDTH);
            else
                for (count l = 0; l < a.columns; l++)
                    for (int j = 0; j < WIDTH; j++)
                        panel[vectors * l + v][j] = from[l * b.down + places[j]];
        }
        if (vectors == 2)
            times_panel(factor, A, a, panel, 2, keep, C, part);
        else
            times_panel(factor, A, a, panel, 1, keep, C, part);
    }
}
#endif

/* C = factor A B + keep C, where `keep` is 0 or 1.

   One stride of a and of b must be 1, and c must have across = 1. */
static void product(number factor, const number *A, Tile a, const number *B, Tile b, number keep,
                    number *C, Tile c)
{
    int m = c.rows, n = c.columns, k = a.columns, ldc = c.down;
    if (!m || !n || (!k && keep == 1))
        return;
    if ((count)m * n * k <= TINY) {
        for (count i = 0; i < m; i++)
            for (count j = 0; j < n; j++) {
                const number *row = A + a.offset + i * a.down, *column = B + b.offset + j * b.across;
                number sum = 0, *own = C + c.offset + i * c.down + j;
                for (count l = 0; l < k; l++)
                    sum += row[l * a.across] * column[l * b.down];
                *own = keep == 0 ? factor * sum : *own + factor * sum;
            }
        return;
    }
#if !COMPLEX
    if (k <= LONGEST && m <= LONGEST && n <= LONGEST) {
        small_product(factor, A, a, B, b, keep, C, c);
        return;
    }
#endif
    /* BLAS counts by columns, so it forms the transpose, B^T A^T. */
    int a_by_rows = a.across == 1 && a.down >= k, b_by_rows = b.across == 1 && b.down >= n;
    int lda = a_by_rows ? a.down : a.across, ldb = b_by_rows ? b.down : b.across;
    gemm(b_by_rows ? "N" : "T", a_by_rows ? "N" : "T", &n, &m, &k, &factor, B + b.offset, &ldb,
         A + a.offset, &lda, &keep, C + c.offset, &ldc);
}
