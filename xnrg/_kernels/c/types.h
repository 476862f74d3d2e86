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

typedef real Vector __attribute__((vector_size(32))); /* numbers that share an instruction */
enum { WIDTH = sizeof(Vector) / sizeof(real) };

/* Element (i, j) is at offset + i * down + j * across. This is a row of a table in tiles.py. */
typedef struct {
    count offset, rows, columns, down, across;
} Tile;

static inline count smaller(count a, count b) { return a < b ? a : b; }
