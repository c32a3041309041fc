//! Start-up, the shell and the operator's tools.
