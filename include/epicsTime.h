/* The time stamp of a record. */
#ifndef RTIOC_EPICSTIME_H
#define RTIOC_EPICSTIME_H

#include "epicsTypes.h"

#define POSIX_TIME_AT_EPICS_EPOCH 631152000u

typedef struct epicsTimeStamp {
    epicsUInt32 secPastEpoch;
    epicsUInt32 nsec;
} epicsTimeStamp;

#endif
