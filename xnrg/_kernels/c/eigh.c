/* Eigenvalues of real symmetric blocks, and afterwards as many eigenvectors as are wanted.

   Both stages check their result, and return 0 only if it holds to rounding. The caller then turns
   to LAPACK. The blocks of each point lie one after another, in `matrices` and in `halves`. */

/* What one matrix keeps between the stages, in NOTES (n + 1) numbers of eight bytes. */
enum { NOTES = 13 };

typedef struct {
    Join join;
    count *order;
    double *values, *diagonal, *below; /* all divided by a power of two */
    real *tau;
} Notes;

static Notes notes_at(double *room, count n)
{
    count *indices = (count *)(room + 8 * n);
    Join join = {indices + 4 * n, indices, indices + n, indices + 2 * n,
                 room, room + n, (Root *)(room + 2 * n)};
    return (Notes){join, indices + 3 * n, room + 4 * n, room + 5 * n, room + 6 * n,
                   (real *)(room + 7 * n)};
}

typedef struct {
    void *whole;
    Scratch scratch;
    real *work;
    real **rows;
} Workspace;

static Workspace workspace(count blocks, const count *sizes)
{
    count n = 0;
    for (count b = 0; b < blocks; b++)
        n = sizes[b] > n ? sizes[b] : n;
    char *whole = malloc(72 * n + 64 + (3 * n * n + 66 * (n + 64)) * sizeof(real));
    if (!whole)
        return (Workspace){0};
    real *work = (real *)(((uintptr_t)whole + 72 * n + 63) & ~(uintptr_t)63);
    Scratch scratch = {(double *)whole, (count *)(whole + 32 * n), (Bracket *)(whole + 40 * n),
                       work + 66 * (n + 64)};
    return (Workspace){whole, scratch, work, (real **)(whole + 64 * n)};
}

static count values_of(count n, real *A, real *Q, Notes notes, double *sorted, Workspace room)
{
    real *diagonal = Q, *below = (real *)room.scratch.numbers;
    below[n - 1] = 0;
    tridiagonalize(n, A, diagonal, below, notes.tau, room.work);
    double largest = 1e-300, total = 0;
    for (count i = 0; i < n; i++) {
        double size = fabs(diagonal[i]) + 2 * fabs(below[i]);
        largest = size > largest ? size : largest, total += size;
    }
    if (!isfinite(total))
        return 1;
    int exponent;
    frexp(largest, &exponent);
    double unit = ldexp(1, exponent), trace = 0, square = 0;
    for (count i = 0; i < n; i++) {
        notes.values[i] = notes.diagonal[i] = diagonal[i] / unit, notes.below[i] = below[i] / unit;
        trace += notes.diagonal[i];
        square += notes.diagonal[i] * notes.diagonal[i] + 2 * notes.below[i] * notes.below[i];
    }
    memset(Q, 0, n * n * sizeof(real));
    count failed = divide(n, notes.values, notes.below, Q, n, notes.order, notes.join, room.scratch);
    for (count i = 0; i < n; i++) {
        double value = notes.values[notes.order[i]];
        sorted[i] = value * unit, trace -= value, square -= value * value;
    }
    return failed || !(fabs(trace) + fabs(square) <= (20 + n) * n * ROUNDING);
}

/* Whether each row is an eigenvector of the tridiagonal form, and a probe finds them orthonormal. */
static int hold(count n, real *const *rows, count wanted, Notes notes, real *restrict probe)
{
    const double *d = notes.diagonal, *e = notes.below, bound = 40 * (4 + sqrt(n)) * ROUNDING;
    int holds = 1;
    memset(probe, 0, n * sizeof(real));
    for (count k = 0; k < wanted; k++) {
        const real *x = rows[k];
        double value = notes.values[notes.order[k]], residual = 0;
        real share = 1 - (k * 37 % 101) / 70.;
#pragma omp simd reduction(+ : residual)
        for (count i = 1; i < n - 1; i++) {
            double miss = e[i - 1] * x[i - 1] + (d[i] - value) * x[i] + e[i] * x[i + 1];
            residual += miss * miss;
        }
        holds &= residual <= bound * bound;
        for (count i = 0; i < n; i++)
            probe[i] += share * x[i];
    }
    for (count k = 0; k < wanted; k++)
        holds &= fabs(dot(n, rows[k], 1, probe, 1) - (1 - (k * 37 % 101) / 70.)) <= bound;
    return holds;
}

static count vectors_of(count n, real *A, real *Q, Notes notes, count wanted, real *U,
                        Workspace room)
{
    find_vectors(n, Q, n, notes.order, wanted, notes.join, room.scratch);
    for (count k = 0; k < wanted; k++)
        room.rows[k] = Q + notes.order[k] * n;
    if (!hold(n, room.rows, wanted, notes, room.work))
        return 1;
    turn_back(n, A, notes.tau, room.rows, wanted, U, room.work);
    return 0;
}

PUBLIC count eigenvalues(count batch, count blocks, const count *sizes, real *matrices,
                         real *halves, double *notes, double *values)
{
    Workspace room = workspace(blocks, sizes);
    count failed = !room.whole;
    for (count i = 0; i < batch * blocks && !failed; i++) {
        count n = sizes[i % blocks];
        failed = values_of(n, matrices, halves, notes_at(notes, n), values, room);
        matrices += n * n, halves += n * n, notes += NOTES * (n + 1), values += n;
    }
    free(room.whole);
    return failed;
}

PUBLIC count eigenvectors(count batch, count blocks, const count *sizes, real *matrices,
                          real *halves, double *notes, const count *wanted, real *vectors)
{
    Workspace room = workspace(blocks, sizes);
    count failed = !room.whole;
    for (count i = 0; i < batch * blocks && !failed; i++) {
        count n = sizes[i % blocks], many = wanted[i % blocks];
        failed = many && vectors_of(n, matrices, halves, notes_at(notes, n), many, vectors, room);
        matrices += n * n, halves += n * n, notes += NOTES * (n + 1), vectors += n * many;
    }
    free(room.whole);
    return failed;
}
