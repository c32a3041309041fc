/* Numbers of fixed size, and the string of a field. */
#ifndef RTIOC_EPICSTYPES_H
#define RTIOC_EPICSTYPES_H

#include <stdint.h>

typedef int8_t epicsInt8;
typedef uint8_t epicsUInt8;
typedef int16_t epicsInt16;
typedef uint16_t epicsUInt16;
typedef int32_t epicsInt32;
typedef uint32_t epicsUInt32;
typedef int64_t epicsInt64;
typedef uint64_t epicsUInt64;
typedef uint16_t epicsEnum16;
typedef float epicsFloat32;
typedef double epicsFloat64;

#define MAX_STRING_SIZE 40
typedef char epicsOldString[MAX_STRING_SIZE];

#endif
