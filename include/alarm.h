/* The severities of alarms, and their causes. */
#ifndef RTIOC_ALARM_H
#define RTIOC_ALARM_H

#define NO_ALARM 0

typedef enum {
    MINOR_ALARM = 1,
    MAJOR_ALARM,
    INVALID_ALARM
} epicsAlarmSeverity;

typedef enum {
    READ_ALARM = 1,
    WRITE_ALARM,
    HIHI_ALARM,
    HIGH_ALARM,
    LOLO_ALARM,
    LOW_ALARM,
    STATE_ALARM,
    COS_ALARM,
    COMM_ALARM,
    TIMEOUT_ALARM,
    HW_LIMIT_ALARM,
    CALC_ALARM,
    SCAN_ALARM,
    LINK_ALARM,
    SOFT_ALARM,
    BAD_SUB_ALARM,
    UDF_ALARM,
    DISABLE_ALARM,
    SIMM_ALARM,
    READ_ACCESS_ALARM,
    WRITE_ACCESS_ALARM
} epicsAlarmCondition;

#endif
