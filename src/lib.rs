//! A real-time EPICS IOC for Linux.
