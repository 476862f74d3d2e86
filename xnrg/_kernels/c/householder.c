/* Householder's reduction of a real symmetric matrix to tridiagonal form, and the way back.

   The reflector 1 - tau[r] v v^T clears row r, from the last row up. Its vector v has r elements,
   ends with 1, and takes the place of that row. LAPACK's `sytrd` has the same convention. */

enum { PANEL = 4 * WIDTH };
enum { IN_CACHE = 2000, IN_FIRST_CACHE = 256, REFLECTORS = 48 };

static void (*sytrd)(const char *, int *, real *, int *, real *, real *, real *, real *, int *,
                     int *);

PUBLIC void use_sytrd(void *address) { sytrd = address; }

static inline count vectors_for(count numbers) { return (numbers + WIDTH - 1) / WIDTH; }

static inline real sum_of(Vector x)
{
    real sum = 0;
    for (int k = 0; k < WIDTH; k += 4)
        sum += (x[k] + x[k + 2]) + (x[k + 1] + x[k + 3]);
    return sum;
}

/* Turn the n elements of x into the reflector's vector, and return tau. */
static real reflector(count n, real *x, real *remains)
{
    double rest = 0, last = x[n - 1];
#pragma omp simd reduction(+ : rest)
    for (count j = 0; j < n - 1; j++)
        rest += (double)x[j] * x[j];
    x[n - 1] = 1;
    if (rest < (SINGLE ? 1e-70 : 1e-280)) {
        *remains = last;
        return 0;
    }
    double length = -copysign(sqrt(last * last + rest), last);
    real factor = 1 / (last - length);
    for (count j = 0; j < n - 1; j++)
        x[j] *= factor;
    *remains = length;
    return (length - last) / length;
}

/* The lower triangle is stored in squares of WIDTH × WIDTH, in the order in which it is read.
   The squares on the diagonal are whole, and beyond the matrix there are zeros. */
typedef Vector Square[WIDTH];

static inline Square *strip_of(Square *squares, count strip)
{
    return squares + strip * (strip + 1) / 2;
}

static void into_squares(count n, const real *A, Square *squares)
{
    for (count i = 0; i < vectors_for(n) * WIDTH; i++) {
        Square *own = strip_of(squares, i / WIDTH);
        for (count j = 0; j < i / WIDTH; j++) {
            own[j][i % WIDTH] = (Vector){0};
            if (i < n)
                memcpy(&own[j][i % WIDTH], A + i * n + j * WIDTH, sizeof(Vector));
        }
        for (count j = i - i % WIDTH, k = 0; k < WIDTH; j++, k++)
            own[i / WIDTH][i % WIDTH][k] = i < n && j < n ? A[i > j ? i * n + j : j * n + i] : 0;
    }
}

/* A -= v w^T + w v^T on the first strips, and then y = A u.

   One pass over A does both, where LAPACK takes two, and four rows share what they load. */
static void update_and_apply(count strips, Square *squares, const Vector *v, const Vector *w,
                             const Vector *u, Vector *y)
{
    for (count strip = 0; strip < strips; strip++) {
        Square *a = strip_of(squares, strip);
        real *total = (real *)(y + strip);
        for (int top = 0; top < WIDTH; top += 4) {
            real vs[4], ws[4], us[4];
            Vector sums[4];
            for (int i = 0; i < 4; i++) {
                vs[i] = v[strip][top + i], ws[i] = w[strip][top + i], us[i] = u[strip][top + i];
                a[strip][top + i] -= vs[i] * w[strip] + ws[i] * v[strip];
                sums[i] = a[strip][top + i] * u[strip];
            }
            for (count j = 0; j < strip; j++) {
                Vector vj = v[j], wj = w[j], uj = u[j], yj = y[j];
                for (int i = 0; i < 4; i++) {
                    Vector x = a[j][top + i] - vs[i] * wj - ws[i] * vj;
                    a[j][top + i] = x, sums[i] += x * uj, yj += x * us[i];
                }
                y[j] = yj;
            }
            for (int i = 0; i < 4; i++)
                total[top + i] = sum_of(sums[i]);
        }
    }
}

/* `work` is aligned, and holds n² + 64 (n + 64) numbers. */
static void tridiagonalize(count n, real *A, real *diagonal, real *below, real *tau, real *work)
{
    if (n > IN_CACHE) { /* LAPACK's blocked method moves less memory */
        int size = n, room = 64 * n, info;
        sytrd("U", &size, A, &size, diagonal, below, tau + 1, work, &room, &info);
        for (count r = 1; r < n; r++)
            A[r * n + r - 1] = 1;
        return;
    }
    count length = vectors_for(n);
    Vector *v = (Vector *)work, *w = v + length, *u = w + length, *y = u + length;
    Square *squares = (Square *)(y + length);
    memset(work, 0, 4 * length * sizeof(Vector));
    into_squares(n, A, squares);
    /* The rows up to r still lack the update by v and w, which the reflector before has left. */
    for (count r = n - 1;; r--) {
        count strip = r / WIDTH, i = r % WIDTH, strips = vectors_for(r);
        real *row = (real *)u;
        for (count j = 0; j <= strip; j++)
            u[j] = strip_of(squares, strip)[j][i] - v[strip][i] * w[j] - w[strip][i] * v[j];
        diagonal[r] = row[r];
        if (!r)
            return;
        for (count k = i; k < WIDTH; k++)
            u[strip][k] = 0;
        tau[r] = reflector(r, row, below + r - 1);
        memcpy(A + r * n, row, r * sizeof(real));
        update_and_apply(strips, squares, v, w, u, y);
        Vector overlap = {0};
        for (count j = 0; j < strips; j++)
            overlap += y[j] * u[j];
        real along = tau[r] * sum_of(overlap) / 2;
        for (count j = 0; j < strips; j++)
            w[j] = tau[r] * (y[j] - along * u[j]), v[j] = u[j];
    }
}

/* Apply the reflectors before `end` to the columns of a panel, which stays in the fastest cache. */
static void reflect_panel(count end, const real *A, count n, const double *tau, Vector (*panel)[4])
{
    Vector along[4], next[4] = {panel[0][0], panel[0][1], panel[0][2], panel[0][3]};
    for (count r = 1; r < end; r++) {
        /* The pass that applies one reflector also finds the overlaps with the next. */
        const real *v = A + r * n, *following = r + 1 < end ? v + n : v;
        for (int c = 0; c < 4; c++)
            along[c] = (real)tau[r] * next[c], next[c] = panel[r][c];
        for (count j = 0; j < r; j++) {
            real own = v[j], other = following[j];
            for (int c = 0; c < 4; c++) {
                Vector x = panel[j][c] - own * along[c];
                panel[j][c] = x, next[c] += other * x;
            }
        }
    }
}

/* Apply the reflectors from `first` on to U[n, wanted], many at once as 1 - V^T T V. */
static void reflect_in_blocks(count first, count n, real *A, const double *tau, real *U, count wanted,
                              real *work)
{
    real *overlaps = work, *W = overlaps + REFLECTORS * REFLECTORS;
    for (count top = first; top < n; top += REFLECTORS) {
        count many = smaller(REFLECTORS, n - top), length = top + many - 1;
        for (count r = top; r < top + many; r++)
            memset(A + r * n + r, 0, (length - r) * sizeof(real));
        Tile V = {top * n, many, length, n, 1}, transposed = {top * n, length, many, 1, n};
        Tile u = {0, length, wanted, wanted, 1}, w = {0, many, wanted, wanted, 1};
        product(1, A, V, A, transposed, 0, overlaps, (Tile){0, many, many, many, 1});
        product(1, A, V, U, u, 0, W, w);
        for (count i = 0; i < many; i++) { /* each meets what the ones before it have left */
            real *restrict own = W + i * wanted;
            for (count k = 0; k < i; k++)
                for (count c = 0; c < wanted; c++)
                    own[c] -= overlaps[i * many + k] * W[k * wanted + c];
            for (count c = 0; c < wanted; c++)
                own[c] *= (real)tau[top + i];
        }
        product(-1, A, transposed, W, w, 1, U, u);
    }
}

/* From eigenvectors of the tridiagonal form to the columns of U[n, wanted].

   `work` holds 64 (n + 64) numbers, and is aligned. */
static void turn_back(count n, real *A, const double *tau, real *const *vectors, count wanted,
                      real *U, real *work)
{
    real(*panel)[PANEL] = (real(*)[PANEL])work;
    count end = wanted < 2 * REFLECTORS ? n : smaller(n, IN_FIRST_CACHE);
    for (count first = 0; first < wanted; first += PANEL) {
        count width = smaller(PANEL, wanted - first);
        for (count c = 0; c < PANEL; c += 4) { /* spare columns repeat the last vector */
            const real *four[4];
            for (int k = 0; k < 4; k++)
                four[k] = vectors[first + smaller(c + k, width - 1)];
            for (count j = 0; j < n; j++)
                for (int k = 0; k < 4; k++)
                    panel[j][c + k] = four[k][j];
        }
        reflect_panel(end, A, n, tau, (Vector(*)[4])panel);
        if (width == PANEL) /* a copy of known length needs no call */
            for (count j = 0; j < n; j++)
                memcpy(U + j * wanted + first, panel[j], sizeof(panel[j]));
        else
            for (count j = 0; j < n; j++)
                memcpy(U + j * wanted + first, panel[j], width * sizeof(real));
    }
    reflect_in_blocks(end, n, A, tau, U, wanted, work);
}
