/* The values of FTA, FTVA and their like. */
#ifndef RTIOC_MENUFTYPE_H
#define RTIOC_MENUFTYPE_H

typedef enum {
    menuFtypeSTRING,
    menuFtypeCHAR,
    menuFtypeUCHAR,
    menuFtypeSHORT,
    menuFtypeUSHORT,
    menuFtypeLONG,
    menuFtypeULONG,
    menuFtypeINT64,
    menuFtypeUINT64,
    menuFtypeFLOAT,
    menuFtypeDOUBLE,
    menuFtypeENUM
} menuFtype;

#endif
