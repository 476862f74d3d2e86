/* Compiled twins of the kernels, for the CPU. ../compiler.py builds this file at first use. */

#include "types.h"

#include "product.c"

#include "tiles.c"

#include "poles.c"

#if !COMPLEX
#include "householder.c"

#include "secular.c"

#include "divide.c"

#include "eigh.c"
#endif
