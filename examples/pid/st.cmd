# A PID loop round the simulated plant. In this folder, start `iocctl plant` and then `iocd st.cmd`.
on error break
epicsEnvSet("IOC", "demo")

# Clients must be on this machine.
epicsEnvSet("EPICS_CAS_INTF_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CAS_BEACON_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CAS_AUTO_BEACON_ADDR_LIST", "NO")
epicsEnvSet("EPICS_CA_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CA_AUTO_ADDR_LIST", "NO")

ivshmemConfigure("plant", "plant.sock")
# The plant notes at offset 8 when it raised vector 0, so the latencies include the kernel's share.
irqStamp("plant", 0, 8)
# To spin on the sample counter rather than sleep, if there is a CPU to spare:
# irqPoll("plant", 0, 4)

dbLoadRecords("pid.db", "P=demo:")
rtStatsPrefix("demo")
rtHealthPrefix("demo")
iocInit
