/* Routines for sub and aSub records. Build them with
 *     cc -O2 -shared -fPIC -I ../../include routines.c -o libroutines.so
 */
#include <stdlib.h>

#include <aSubRecord.h>
#include <alarm.h>
#include <callback.h>
#include <errlog.h>
#include <menuFtype.h>
#include <recGbl.h>
#include <registryFunction.h>
#include <subRecord.h>

#include <epicsExport.h>

/* sub: VAL is A / B. */
static long ratio(subRecord *prec)
{
    if (prec->b == 0) {
        errlogPrintf("%s: cannot divide %g by zero\n", prec->name, prec->a);
        recGblSetSevr(prec, CALC_ALARM, MAJOR_ALARM);
        return 0;
    }
    prec->val = prec->a / prec->b;
    return 0;
}

/* sub, INAM: it runs during iocInit, so it may allocate. */
static long settleInit(subRecord *prec)
{
    prec->dpvt = calloc(1, sizeof(epicsCallback));
    return 0;
}

/* sub: VAL becomes A after B seconds, and the scan goes on meanwhile. */
static long settle(subRecord *prec)
{
    if (!prec->pact) {
        prec->pact = TRUE;
        callbackRequestProcessCallbackDelayed((epicsCallback *)prec->dpvt, prec->prio, prec, prec->b);
        return 0;
    }
    prec->val = prec->a;
    return 0;
}

static int hasRoomForDoubles(const aSubRecord *prec)
{
    return prec->fta == menuFtypeDOUBLE && prec->ftva == menuFtypeDOUBLE && prec->nea <= prec->nova;
}

/* aSub: VALA is A backwards. */
static long reverse(aSubRecord *prec)
{
    const double *in = (const double *)prec->a;
    double *out = (double *)prec->vala;
    if (!hasRoomForDoubles(prec))
        return -1;
    for (epicsUInt32 i = 0; i < prec->nea; i++)
        out[i] = in[prec->nea - 1 - i];
    prec->neva = prec->nea;
    return 0;
}

/* aSub: VALA is the running sum of A. */
static long accumulate(aSubRecord *prec)
{
    const double *in = (const double *)prec->a;
    double *out = (double *)prec->vala, sum = 0;
    if (!hasRoomForDoubles(prec))
        return -1;
    for (epicsUInt32 i = 0; i < prec->nea; i++)
        out[i] = sum += in[i];
    prec->neva = prec->nea;
    return 0;
}

epicsRegisterFunction(ratio);
epicsRegisterFunction(settleInit);
epicsRegisterFunction(settle);
epicsRegisterFunction(reverse);
epicsRegisterFunction(accumulate);
