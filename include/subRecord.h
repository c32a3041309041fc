/* A sub record as its routine sees it. It mirrors `SubMirror` in ioc/c/src/mirror.rs. */
#ifndef RTIOC_SUBRECORD_H
#define RTIOC_SUBRECORD_H

#include "dbCommon.h"

typedef struct subRecord {
    RTIOC_COMMON;
    double val;
    double RTIOC_A_TO_U();
} subRecord;

#endif
