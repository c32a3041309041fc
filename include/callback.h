/* Lets a routine finish later. */
#ifndef RTIOC_CALLBACK_H
#define RTIOC_CALLBACK_H

#include "dbCommon.h"

enum { priorityLow, priorityMedium, priorityHigh };

typedef struct epicsCallback {
    char unused;
} epicsCallback, CALLBACK;

/* For a routine that has set `pact`: it is called again after `seconds`, on the thread of the record's PRIO.
 * Only the routine itself may ask, and only for its own record. */
static inline void callbackRequestProcessCallbackDelayed(
    epicsCallback *callback, int priority, void *record, double seconds)
{
    (void)callback;
    (void)priority;
    ((dbCommon *)record)->rtiocDelay = seconds > 0 ? seconds : 0;
}

#endif
