/* Alarms. */
#ifndef RTIOC_RECGBL_H
#define RTIOC_RECGBL_H

#include "alarm.h"
#include "dbCommon.h"

/* Raises an alarm on the routine's own record, unless one as severe is raised already. Returns whether it did. */
static inline int recGblSetSevr(void *record, epicsEnum16 status, epicsEnum16 severity)
{
    dbCommon *common = (dbCommon *)record;
    if (severity <= common->nsev)
        return FALSE;
    common->nsta = status;
    common->nsev = severity;
    return TRUE;
}

#endif
