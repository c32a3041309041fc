//! Register windows and interrupts, with no knowledge of records.
