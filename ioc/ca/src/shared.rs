//! What the pvAccess crate has in common with this one: a server's I/O, the hub of links and their conversion, access
//! security and filters.
//!
//! It is no promise to anyone else.

mod complaints;
mod conversion;
pub mod descriptors;
mod guard;
mod hub;
pub mod memory;
pub mod net;
mod output;
mod reactor;
mod service;
mod sockets;

pub use complaints::Complaints;
pub use conversion::Conversion;
pub use guard::{Guard, audit_line, log_audit};
pub use hub::{Hub, report_links};
pub use output::{Output, Spare};
pub use reactor::write_in_pieces;
pub use service::{Arrival, Destination, Service, Serving, next_serial};
pub use sockets::Sockets;

pub use crate::config::{Variables, yes_or_no};
pub use crate::filter::{Gate, Pace};
pub use crate::security::Identity;
pub use crate::target::{Target, Unresolved};
