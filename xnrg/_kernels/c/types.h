/* The sources are compiled once for each type of number, which SINGLE and COMPLEX select. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#define PUBLIC __declspec(dllexport)
#else
#define PUBLIC
#endif

#if SINGLE
typedef float real;
#else
typedef double real;
#endif

#if COMPLEX && SINGLE
typedef float _Complex number;
#elif COMPLEX
typedef double _Complex number;
#else
typedef real number;
#endif

#if COMPLEX
typedef double _Complex wide;
#else
typedef double wide;
#endif

typedef int64_t count;

/* Element (i, j) is at offset + i * down + j * across. This is a row of a table in tiles.py. */
typedef struct {
    count offset, rows, columns, down, across;
} Tile;

static inline count smaller(count a, count b) { return a < b ? a : b; }

/* The product of matrices is that of SciPy's BLAS, whose address Python hands over. */
static void (*gemm)(const char *, const char *, int *, int *, int *, number *, const number *,
                    int *, const number *, int *, number *, number *, int *);

PUBLIC void use_gemm(void *address) { gemm = address; }

enum { TINY = 100 }; /* multiplications, which take less time than a call of BLAS does */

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
    /* BLAS counts by columns, so it forms the transpose, B^T A^T. */
    int a_by_rows = a.across == 1 && a.down >= k, b_by_rows = b.across == 1 && b.down >= n;
    int lda = a_by_rows ? a.down : a.across, ldb = b_by_rows ? b.down : b.across;
    gemm(b_by_rows ? "N" : "T", a_by_rows ? "N" : "T", &n, &m, &k, &factor, B + b.offset, &ldb,
         A + a.offset, &lda, &keep, C + c.offset, &ldc);
}
