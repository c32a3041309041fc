/* Tells dlload what a library holds, with no need of a .dbd file. */
#ifndef RTIOC_EPICSEXPORT_H
#define RTIOC_EPICSEXPORT_H

#include "registryFunction.h"

/* dlload calls `function`. The last line repeats a declaration, to take the caller's semicolon. */
#define epicsExportRegistrar(function) \
    __attribute__((constructor)) static void rtiocEnrol_##function(void) \
    { \
        static struct rtiocRegistrar rtiocEntry = {function, 0}; \
        rtiocEntry.next = rtiocLibrary1.registrars; \
        rtiocLibrary1.registrars = &rtiocEntry; \
    } \
    struct rtiocLibrary

/* dlload registers `routine` under its own name. */
#define epicsRegisterFunction(routine) \
    static void rtiocRegister_##routine(void) \
    { \
        registryFunctionAdd(#routine, (REGISTRYFUNCTION)routine); \
    } \
    epicsExportRegistrar(rtiocRegister_##routine)

/* Is accepted, but the shell's `var` does not see the variable, and says so. */
#define epicsExportAddress(type, variable) type *rtiocAddress_##variable = (type *)&variable

#endif
