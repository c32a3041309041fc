# A power supply on a serial line. In this folder, start `./supply.py &` and then `iocd st.cmd`.
on error break

# Clients must be on this machine.
epicsEnvSet("EPICS_CAS_INTF_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CAS_BEACON_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CAS_AUTO_BEACON_ADDR_LIST", "NO")
epicsEnvSet("EPICS_CA_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CA_AUTO_ADDR_LIST", "NO")

drvAsynSerialPortConfigure("supply", "./supply.tty")
asynSetOption("supply", 0, "baud", "115200")

dbLoadRecords("supply.db", "P=supply:,PORT=supply")
iocInit
