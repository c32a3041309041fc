/* Small conveniences. */
#ifndef RTIOC_DBDEFS_H
#define RTIOC_DBDEFS_H

#include <stddef.h>

#ifndef TRUE
#define TRUE 1
#endif
#ifndef FALSE
#define FALSE 0
#endif

#define NELEMENTS(array) (sizeof(array) / sizeof(*(array)))
#define PVNAME_STRINGSZ 61

#endif
