/* An aSub record as its routine sees it. It mirrors `ASubMirror` in ioc/c/src/mirror.rs. */
#ifndef RTIOC_ASUBRECORD_H
#define RTIOC_ASUBRECORD_H

#include "dbCommon.h"

typedef void *rtiocElements;

typedef struct aSubRecord {
    RTIOC_COMMON;
    /* If set, it is called once before the record changes to another routine. */
    void (*cadr)(struct aSubRecord *);
    epicsInt32 val;

    rtiocElements RTIOC_A_TO_U();
    /* `not` is a word of C++, so as in Base that one is in capitals. */
    epicsUInt32 noa, nob, noc, nod, noe, nof, nog, noh, noi, noj, nok;
    epicsUInt32 nol, nom, non, noo, nop, noq, nor, nos, NOT, nou;
    epicsUInt32 RTIOC_A_TO_U(ne);
    epicsEnum16 RTIOC_A_TO_U(ft);

    rtiocElements RTIOC_A_TO_U(val);
    epicsUInt32 RTIOC_A_TO_U(nov), RTIOC_A_TO_U(nev);
    epicsEnum16 RTIOC_A_TO_U(ftv);
} aSubRecord;

#endif
