# A thermostat for a simulated fish tank. In this folder, start `iocd st.cmd`, and try `dbgf tank:temperature`.
on error break

# Clients must be on this machine.
epicsEnvSet("EPICS_CAS_INTF_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CAS_BEACON_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CAS_AUTO_BEACON_ADDR_LIST", "NO")
epicsEnvSet("EPICS_CA_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CA_AUTO_ADDR_LIST", "NO")

dbLoadRecords("tank.db", "P=tank:")
dbLoadRecords("thermostat.db", "P=tank:")
iocInit
