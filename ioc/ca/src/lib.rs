//! Channel Access.
