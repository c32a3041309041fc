/* Messages that go through the IOC's log queue, so that a scan thread does not wait for the console. */
#ifndef RTIOC_ERRLOG_H
#define RTIOC_ERRLOG_H

#include <stdarg.h>
#include <stdio.h>
#include "rtiocLibrary.h"

/* Each call makes one line, of at most 255 bytes. */
__attribute__((format(printf, 1, 2))) static inline int errlogPrintf(const char *format, ...)
{
    char line[256];
    int length;
    va_list arguments;
    va_start(arguments, format);
    length = vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    if (length >= 0 && rtiocLibrary1.log)
        rtiocLibrary1.log(line);
    else if (length >= 0)
        fputs(line, stderr);
    return length;
}

#define epicsPrintf errlogPrintf

#endif
