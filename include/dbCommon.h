/* What every record begins with. It mirrors `Common` in ioc/c/src/mirror.rs. */
#ifndef RTIOC_DBCOMMON_H
#define RTIOC_DBCOMMON_H

#include "dbDefs.h"
#include "epicsTime.h"

/* A member is const if the record would not take a change back. */
#define RTIOC_COMMON \
    char name[PVNAME_STRINGSZ]; \
    epicsUInt8 pact, udf; \
    const epicsUInt8 tpro; \
    const epicsEnum16 stat, sevr, prio; \
    epicsEnum16 nsta, nsev, brsv; \
    epicsTimeStamp time; \
    void *dpvt; \
    double rtiocDelay

#define RTIOC_A_TO_U(x) \
    x##a, x##b, x##c, x##d, x##e, x##f, x##g, x##h, x##i, x##j, x##k, \
    x##l, x##m, x##n, x##o, x##p, x##q, x##r, x##s, x##t, x##u

/* A record of any type may be reached through a pointer to this. */
typedef struct __attribute__((may_alias)) dbCommon {
    RTIOC_COMMON;
} dbCommon;

#endif
