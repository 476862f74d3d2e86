/* The eigenproblem of a symmetric tridiagonal matrix, by Cuppen's divide and conquer.

   Cut in two, the matrix is diagonal in the eigenvectors of its halves, but for a term rho z z^T.
   Joining them has two stages: `find_values`, and then `find_vectors` for as many as are wanted.
   The deflation is that of LAPACK's `stedc`, and the vectors are those of Gu and Eisenstat, SIAM J.
   Matrix Anal. Appl. 16, 172. Eigenvectors are the rows of Q, in any order. */

#define ROUNDING (SINGLE ? 6e-8 : 1.1e-16)

enum { LEFT, BOTH, RIGHT }; /* the halves in which a vector has elements */

/* What the first stage of a join leaves for the second. Arrays have a place for each row. */
typedef struct {
    count *sizes; /* of LEFT, BOTH and RIGHT among the vectors that z mixes */
    count *mixed, *apart, *half; /* the rows that z mixes, by rising value; the others; their half */
    double *pole, *z;
    Root *roots;
} Join;

/* Room that no stage needs afterwards. */
typedef struct {
    double *numbers; /* 4 n */
    count *indices; /* n */
    Open *open; /* for n + LANES roots */
    real *matrices; /* 3 n² */
    real **rows; /* n */
} Scratch;

/* Turn two rows so that z loses its element in the first. */
static void turn(count n, real *restrict a, real *restrict b, real cosine, real sine)
{
    for (count j = 0; j < n; j++) {
        real old = a[j];
        a[j] = cosine * old + sine * b[j], b[j] = cosine * b[j] - sine * old;
    }
}

/* Sort the rows into `mixed` and `apart`, and return the number of the first. A row stays apart if
   z hardly touches it, or if it is degenerate with the next and can be turned away from z. */
static count deflate(count n, real *Q, count stride, double *d, const count *order, double *z,
                     double rho, Join join)
{
    double scale = fabs(d[order[0]]) + fabs(d[order[n - 1]]) + rho;
    double tolerance = 4 * (SINGLE ? 1e-9 : ROUNDING) * scale + 1e-40;
    count mixed = 0, apart = 0;
    for (count k = 0; k < n; k++) {
        count row = order[k], away = row;
        if (rho * fabs(z[row]) > tolerance) {
            count last = mixed ? join.mixed[mixed - 1] : row;
            double square = z[row] * z[row] + z[last] * z[last];
            if (!mixed || fabs((d[row] - d[last]) * z[row] * z[last]) > tolerance * square) {
                join.mixed[mixed++] = row;
                continue;
            }
            double length = sqrt(square), cosine = z[row] / length, sine = -z[last] / length;
            double shift = (d[row] - d[last]) * sine * sine;
            turn(n, Q + last * stride, Q + row * stride, cosine, sine);
            d[last] += shift, d[row] -= shift, z[row] = length;
            if (join.half[row] != join.half[last])
                join.half[row] = BOTH;
            join.mixed[mixed - 1] = row, away = last;
        }
        count place = apart++;
        for (; place && d[join.apart[place - 1]] > d[away]; place--)
            join.apart[place] = join.apart[place - 1];
        join.apart[place] = away;
    }
    return mixed;
}

/* The two lists of rows are each sorted by their values. */
static void interleave(const double *values, const count *a, count of_a, const count *b, count of_b,
                       count shift_b, count *order)
{
    for (count i = 0, j = 0; i + j < of_a + of_b;) {
        int first = j == of_b || (i < of_a && values[a[i]] <= values[b[j] + shift_b]);
        order[i + j] = first ? a[i] : b[j] + shift_b;
        i += first, j += !first;
    }
}

/* `values` and `order` hold those of the halves, and then those of the whole. */
static count find_values(count n, double coupling, real *Q, count stride, double *values,
                         count *order, Join join, Scratch scratch)
{
    count m = n / 2;
    double *z = scratch.numbers, *weight = z + n, rho = 2 * fabs(coupling), root_half = sqrt(0.5);
    for (count row = 0; row < n; row++) {
        z[row] = row < m ? root_half * Q[row * stride + m - 1]
                         : copysign(root_half, coupling) * Q[row * stride + m];
        join.half[row] = row < m ? LEFT : RIGHT;
    }
    interleave(values, order, m, order + m, n - m, m, scratch.indices);
    count mixed = deflate(n, Q, stride, values, scratch.indices, z, rho, join);
    join.sizes[LEFT] = join.sizes[BOTH] = join.sizes[RIGHT] = 0;
    for (count k = 0; k < mixed; k++) {
        count row = join.mixed[k];
        join.pole[k] = values[row], join.z[k] = z[row], weight[k] = z[row] * z[row];
        join.sizes[join.half[row]]++;
    }
    count failed = find_roots(mixed, join.pole, weight, rho, join.roots, scratch.open);
    for (count k = 0; k < mixed; k++)
        values[join.mixed[k]] = join.roots[k].origin + join.roots[k].distance;
    interleave(values, join.mixed, mixed, join.apart, n - mixed, 0, order);
    return failed;
}

/* The squares of that z for which the roots are exact. It keeps the vectors orthogonal. */
static void exact_weights(count n, const double *restrict pole, const Root *roots,
                          double *restrict weight)
{
    for (count i = 0; i < n; i++)
        weight[i] = (roots[i].origin - pole[i]) + roots[i].distance;
    for (count j = 0; j < n; j++) {
        double own = weight[j], origin = roots[j].origin, distance = roots[j].distance;
        for (count i = 0; i < n; i++)
            weight[i] *= ((origin - pole[i]) + distance) / (pole[j] - pole[i]);
        weight[j] = own;
    }
}

/* Of the values from the `first` to before the `end`. It leaves Q as it is, and `scratch.rows`
   points to each vector: to its row there if z has left it apart, and else into the scratch. */
static void find_vectors(count n, real *Q, count stride, const count *order, count first, count end,
                         Join join, Scratch scratch)
{
    count m = n / 2, left = join.sizes[LEFT], right = join.sizes[RIGHT];
    count mixed = left + join.sizes[BOTH] + right, skipped = 0, roots = 0;
    real *fresh = scratch.matrices;
    for (count k = 0; k < end; k++) {
        int is_mixed = skipped + roots < mixed && order[k] == join.mixed[skipped + roots];
        if (k >= first)
            scratch.rows[k - first] = is_mixed ? fresh + roots * n : Q + order[k] * stride;
        *(k < first ? &skipped : &roots) += is_mixed;
    }
    if (!roots)
        return;
    double *weight = scratch.numbers, *restrict pole = weight + n, *restrict z = pole + n;
    double *restrict vector = z + n;
    real *old = fresh + roots * n, *turns = old + mixed * n;
    exact_weights(mixed, join.pole, join.roots, weight);
    /* With the old vectors sorted by their half, the products leave out their zeros. */
    count places[3] = {0, left, mixed - right};
    for (count k = 0; k < mixed; k++) {
        count place = places[join.half[join.mixed[k]]]++;
        pole[place] = join.pole[k], z[place] = copysign(sqrt(weight[k]), join.z[k]);
        memcpy(old + place * n, Q + join.mixed[k] * stride, n * sizeof(real));
    }
    for (count j = 0; j < roots; j++) {
        Root root = join.roots[skipped + j];
        double origin = root.origin, distance = root.distance, norm = 0;
#pragma omp simd reduction(+ : norm)
        for (count i = 0; i < mixed; i++) {
            vector[i] = z[i] / ((pole[i] - origin) - distance);
            norm += vector[i] * vector[i];
        }
        norm = 1 / sqrt(norm);
        for (count i = 0; i < mixed; i++)
            turns[j * mixed + i] = vector[i] * norm;
    }
    product(1, turns, (Tile){0, roots, mixed - right, mixed, 1}, old,
            (Tile){0, mixed - right, m, n, 1}, 0, fresh, (Tile){0, roots, m, n, 1});
    product(1, turns, (Tile){left, roots, mixed - left, mixed, 1}, old,
            (Tile){left * n + m, mixed - left, n - m, n, 1}, 0, fresh, (Tile){m, roots, n - m, n, 1});
}

/* A 2 × 2 block, by one Jacobi rotation. */
static void solve_pair(double *d, double coupling, real *Q, count stride, count *order)
{
    double gap = (d[1] - d[0]) / 2, reach = gap + copysign(sqrt(gap * gap + coupling * coupling), gap);
    double tangent = fabs(coupling) > 1e-40 ? coupling / reach : 0;
    double cosine = 1 / sqrt(1 + tangent * tangent);
    d[0] -= tangent * coupling, d[1] += tangent * coupling;
    Q[0] = Q[stride + 1] = cosine, Q[1] = -tangent * cosine, Q[stride] = tangent * cosine;
    order[0] = d[0] > d[1], order[1] = !order[0];
}

/* All but the vectors of the last join. `values` comes as the diagonal, and Q as zeros. */
static count divide(count n, double *values, const double *below, real *Q, count stride,
                    count *order, Join join, Scratch scratch)
{
    if (n <= 2) {
        join.sizes[LEFT] = join.sizes[BOTH] = join.sizes[RIGHT] = 0;
        if (n == 1)
            Q[0] = 1, order[0] = 0;
        else
            solve_pair(values, below[0], Q, stride, order);
        return 0;
    }
    count m = n / 2, failed = 0;
    values[m - 1] -= fabs(below[m - 1]), values[m] -= fabs(below[m - 1]);
    for (count first = 0; first <= m; first += m) {
        count size = first ? n - m : m;
        real *corner = Q + first * (stride + 1);
        failed += divide(size, values + first, below + first, corner, stride, order + first, join,
                         scratch);
        find_vectors(size, corner, stride, order + first, 0, size, join, scratch);
        for (count k = 0; k < size; k++) {
            real *row = corner + order[first + k] * stride;
            if (scratch.rows[k] != row)
                memcpy(row, scratch.rows[k], size * sizeof(real));
        }
    }
    return failed + find_values(n, below[m - 1], Q, stride, values, order, join, scratch);
}
