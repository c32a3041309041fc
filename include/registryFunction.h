/* Gives routines their names. Call these from a registrar. */
#ifndef RTIOC_REGISTRYFUNCTION_H
#define RTIOC_REGISTRYFUNCTION_H

#include "rtiocLibrary.h"

typedef void (*REGISTRYFUNCTION)(void);

typedef struct registryFunctionRef {
    const char *name;
    REGISTRYFUNCTION addr;
} registryFunctionRef;

/* Both return whether they succeeded. */
static inline int registryFunctionAdd(const char *name, REGISTRYFUNCTION routine)
{
    if (!rtiocLibrary1.add || !name || !routine)
        return 0;
    rtiocLibrary1.add(name, routine);
    return 1;
}

static inline int registryFunctionRefAdd(const registryFunctionRef *routines, int count)
{
    int added = 0;
    while (added < count && registryFunctionAdd(routines[added].name, routines[added].addr))
        added++;
    return added == count;
}

#endif
