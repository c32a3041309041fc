//! Answers to the searches in a datagram.

use super::circuit::OLDEST_MINOR_VERSION;
use super::core::Shared;
use crate::codec::{MINOR_VERSION, Reply, Request, Version};
use crate::shared::net::DATAGRAM_BYTES;

const FOUND_BYTES: usize = 24;

/// Calls `send` with as few datagrams as hold the answers. A missing name gets none, and nonsense ends the reading.
pub fn answer(mut datagram: &[u8], shared: &mut Shared, out: &mut Vec<u8>, mut send: impl FnMut(&[u8])) {
    let mut version = Version { minor: MINOR_VERSION, priority: 0, sequence: 0 };
    out.clear();
    while let Ok(Some((request, rest))) = Request::decode(datagram, 0) {
        datagram = rest;
        match request {
            Request::Version(theirs) => version = Version { minor: MINOR_VERSION, ..theirs },
            Request::Search { name, cid, minor, .. }
                if minor >= OLDEST_MINOR_VERSION && shared.find(name).is_some() =>
            {
                if out.is_empty() {
                    Reply::Version(version).encode(out);
                }
                Reply::Found { cid, server: None, port: shared.tcp_port, minor: Some(MINOR_VERSION) }.encode(out);
                if out.len() + FOUND_BYTES > DATAGRAM_BYTES {
                    send(out);
                    out.clear();
                }
            }
            _ => {}
        }
    }
    if !out.is_empty() {
        send(out);
    }
}
