# A simulated VME crate. In this folder, run `iocd st.cmd`, or `BRIDGE=universe2 iocd st.cmd`. Then try:
#   dbgf pressure:matched
#   dbpf demand 25
#   vmeSimOutput 4 0
#   vmeSimPull 2
#   dbgf pressure:matched.SEVR
on error break

# Clients must be on this machine.
epicsEnvSet("EPICS_CAS_INTF_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CAS_BEACON_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CAS_AUTO_BEACON_ADDR_LIST", "NO")
epicsEnvSet("EPICS_CA_ADDR_LIST", "127.0.0.1")
epicsEnvSet("EPICS_CA_AUTO_ADDR_LIST", "NO")

# With a real crate, one vmeConfigure takes the place of every vmeSim line.
vmeSimConfigure("$(BRIDGE=tsi148)")
vmeSimCard(2, "xy566", 0x6000, 0x000000)
vmeSimCard(3, "xy566-bipolar", 0x7000, 0x040000)
vmeSimCard(4, "vmic4100", 0x4100)
vmeSimCard(5, "xy220", 0xc800)
vmeSimCard(6, "xy566-bipolar", 0xe000, 0x0c0000)
vmeSimCard(7, "a16", 0x2100, 0x100)

# What each transducer gives at 175 PSI.
vmeSimInput(2, 0, 10)
vmeSimInput(2, 1, 5)
vmeSimInput(3, 0, 10)
vmeSimInput(3, 1, 4)

vmeLoadCards("site.cards")
dbLoadRecords("crate.db")
iocInit
