//! Real-time threads, clocks, locked memory and lock-free parts.
