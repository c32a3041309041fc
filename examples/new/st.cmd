# What `iocctl new` lays out. `iocctl check st.cmd` checks it, and `iocd st.cmd` runs it.
on error break
epicsEnvSet("IOC", "example")

# Clients must be on this machine. Delete these lines to serve the network.
epicsEnvSet("EPICS_CAS_INTF_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CAS_BEACON_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CAS_AUTO_BEACON_ADDR_LIST", "NO")
epicsEnvSet("EPICS_CA_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CA_AUTO_ADDR_LIST", "NO")

# Name cards and ports here, as with vfioConfigure or drvAsynSerialPortConfigure.

dbLoadRecords("ioc.db", "P=$(IOC):")
rtStatsPrefix("$(IOC)")
rtHealthPrefix("$(IOC)")

# A service keeps its settings in /var/lib/rtioc/NAME, and any other IOC in this folder.
save_restoreSet_status_prefix("$(IOC):")
set_pass0_restoreFile("info_settings.sav")
set_pass1_restoreFile("info_settings.sav")

iocInit

makeAutosaveFileFromDbInfo("info_settings.req", "autosaveFields")
create_monitor_set("info_settings.req", 5)
