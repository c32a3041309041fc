/* Other names for the values of menuFtype. */
#ifndef RTIOC_DBFLDTYPES_H
#define RTIOC_DBFLDTYPES_H

typedef enum {
    DBF_STRING,
    DBF_CHAR,
    DBF_UCHAR,
    DBF_SHORT,
    DBF_USHORT,
    DBF_LONG,
    DBF_ULONG,
    DBF_INT64,
    DBF_UINT64,
    DBF_FLOAT,
    DBF_DOUBLE,
    DBF_ENUM
} dbfType;

#endif
