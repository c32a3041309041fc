/* The C library's mathematics, and two constants. */
#ifndef RTIOC_EPICSMATH_H
#define RTIOC_EPICSMATH_H

#include <math.h>

#define epicsNAN NAN
#define epicsINF INFINITY

#endif
