/* Eigenvalues of real symmetric blocks, and afterwards as many eigenvectors as are wanted.

   Both stages check their result, and return 0 only if it holds to rounding. The caller then turns
   to LAPACK. The blocks of each point lie one after another, in `matrices` and in `halves`. */

/* What one matrix keeps between the stages, in NOTES (n + 1) numbers of eight bytes. They are
   the same in either precision, so the second stage may be that of the other library. */
enum { NOTES = 13 };

typedef struct {
    Join join;
    count *order;
    double *values, *below, *image; /* all divided by a power of two */
    double *tau;
} Notes;

static Notes notes_at(double *room, count n)
{
    count *indices = (count *)(room + 8 * n);
    Join join = {indices + 4 * n, indices, indices + n, indices + 2 * n,
                 room, room + n, (Root *)(room + 2 * n)};
    return (Notes){join, indices + 3 * n, room + 4 * n, room + 5 * n, room + 6 * n, room + 7 * n};
}

typedef struct {
    void *whole;
    Scratch scratch;
    real *work;
} Workspace;

static Workspace workspace(count blocks, const count *sizes)
{
    count n = 0;
    for (count b = 0; b < blocks; b++)
        n = sizes[b] > n ? sizes[b] : n;
    count lists = 48 * n, groups = n / LANES + 1, work = 66 * (n + 64);
    char *whole = malloc(lists + 64 + groups * sizeof(Open) + (work + 3 * n * n) * sizeof(real));
    if (!whole)
        return (Workspace){0};
    Open *open = (Open *)(((uintptr_t)whole + lists + 63) & ~(uintptr_t)63);
    real *aligned = (real *)(open + groups);
    Scratch scratch = {(double *)whole, (count *)(whole + 32 * n), open, aligned + work,
                       (real **)(whole + 40 * n)};
    return (Workspace){whole, scratch, aligned};
}

/* Numbers of order one without a pattern, of which the checks make their probes. */
static inline double scattered(count k)
{
    return 1 - (k * 37 % 101) / 70.;
}

/* The matrix times those numbers, from its lower half, before the reduction overwrites it. */
static void image_of(count n, const real *A, double *restrict image, double *restrict probe)
{
    for (count i = 0; i < n; i++) {
        const real *row = A + i * n;
        double own = probe[i] = scattered(i), total = own * row[i];
#pragma omp simd reduction(+ : total)
        for (count j = 0; j < i; j++)
            total += row[j] * probe[j], image[j] += row[j] * own;
        image[i] = total;
    }
}

static count values_of(count n, real *A, real *Q, Notes notes, double *sorted, Workspace room)
{
    real *diagonal = Q, *below = (real *)room.scratch.numbers, *tau = below + n;
    image_of(n, A, notes.image, notes.values);
    below[n - 1] = tau[0] = 0;
    tridiagonalize(n, A, diagonal, below, tau, room.work);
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
        notes.values[i] = diagonal[i] / unit, notes.below[i] = below[i] / unit;
        notes.image[i] /= unit, notes.tau[i] = tau[i], trace += notes.values[i];
        square += notes.values[i] * notes.values[i] + 2 * notes.below[i] * notes.below[i];
    }
    memset(Q, 0, n * n * sizeof(real));
    count failed = divide(n, notes.values, notes.below, Q, n, notes.order, notes.join, room.scratch);
    for (count i = 0; i < n; i++) {
        double value = notes.values[notes.order[i]];
        sorted[i] = value * unit, trace -= value, square -= value * value;
    }
    return failed || !(fabs(trace) + fabs(square) <= (20 + n) * n * ROUNDING);
}

/* Whether the columns u of U are eigenvectors of the matrix as it was given, and orthonormal.

   For a probe p, Ap·u must be λ p·u. And a combination of the columns must have its own
   coefficients as its overlaps with them. */
static int hold(count n, const real *U, count first, count wanted, Notes notes,
                double *restrict work)
{
    double *shares = work, *values = work + wanted, *residuals = values + wanted;
    double *overlaps = residuals + wanted, bound = 40 * (4 + sqrt(n)) * ROUNDING;
    for (count k = 0; k < wanted; k++) {
        shares[k] = scattered(k), values[k] = notes.values[notes.order[first + k]];
        residuals[k] = 0, overlaps[k] = -shares[k];
    }
    for (count j = 0; j < n; j++) {
        const real *row = U + j * wanted;
        double combination = 0, probe = scattered(j), image = notes.image[j];
#pragma omp simd reduction(+ : combination)
        for (count k = 0; k < wanted; k++)
            combination += shares[k] * row[k], residuals[k] += (image - values[k] * probe) * row[k];
#pragma omp simd
        for (count k = 0; k < wanted; k++)
            overlaps[k] += combination * row[k];
    }
    int holds = 1;
    for (count k = 0; k < wanted; k++)
        holds &= fabs(residuals[k]) <= bound && fabs(overlaps[k]) <= bound;
    return holds;
}

static count vectors_of(count n, real *A, real *Q, Notes notes, count first, count wanted, real *U,
                        Workspace room)
{
    find_vectors(n, Q, n, notes.order, first, first + wanted, notes.join, room.scratch);
    turn_back(n, A, notes.tau, room.scratch.rows, wanted, U, room.work);
    return !hold(n, U, first, wanted, notes, (double *)room.work);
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

/* So many as are `wanted` of each block, from its `first` on. */
PUBLIC count eigenvectors(count batch, count blocks, const count *sizes, real *matrices,
                          real *halves, double *notes, const count *first, const count *wanted,
                          real *vectors)
{
    Workspace room = workspace(blocks, sizes);
    count failed = !room.whole;
    for (count i = 0; i < batch * blocks && !failed; i++) {
        count n = sizes[i % blocks], many = wanted[i % blocks];
        Notes own = notes_at(notes, n);
        failed = many && vectors_of(n, matrices, halves, own, first[i % blocks], many, vectors, room);
        matrices += n * n, halves += n * n, notes += NOTES * (n + 1), vectors += n * many;
    }
    free(room.whole);
    return failed;
}
