//! Device support: joins records to drivers.
