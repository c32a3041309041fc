//! Names: what they stand for, and the searches and beacons by which clients find them.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use foldhash::HashMap;
use rtioc_ca::shared::{Arrival, Complaints, Destination, Target};
use rtioc_db::Database;

use super::SERVER;
use crate::codec::{Found, Message, Search, Sender, command};
use crate::groups::Groups;
use crate::pv::{Form, Layout, Member, Pv};

/// How many of its own repetitions the server can recognise when they come back.
const REMEMBERED: usize = 256;

pub struct Directory {
    db: &'static Database,
    groups: Groups,
    layouts: HashMap<Form, Arc<Layout>>,
    guid: [u8; 12],
    addresses: Vec<Ipv4Addr>,
    tcp_port: u16,
    repeated: VecDeque<u64>,
}

impl Directory {
    pub fn new(db: &'static Database, groups: Groups, addresses: Vec<Ipv4Addr>, tcp_port: u16) -> Self {
        // The generator's seed alone can be the same in IOCs that start together.
        let mut random = fastrand::Rng::with_seed(fastrand::u64(..) ^ u64::from(std::process::id()));
        let guid = std::array::from_fn(|_| random.u8(..));
        Self { db, groups, layouts: HashMap::default(), guid, addresses, tcp_port, repeated: VecDeque::new() }
    }

    pub fn find(&mut self, name: &[u8], complaints: &mut Complaints) -> Option<Arc<Pv>> {
        if let Some(group) = self.groups.find(name) {
            return Some(group.clone());
        }
        let member = Member::new(self.db, Target::find_for_client(self.db, name, complaints)?);
        let layout = self.layouts.entry(member.form).or_insert_with(|| Layout::single(member.form).into()).clone();
        Some(Arc::new(Pv { layout, members: vec![member], is_group: false, is_atomic: false }))
    }

    /// Every record, alias and group, in order.
    pub fn names(&self) -> Vec<&str> {
        let records = self.db.records().iter().map(|record| record.name());
        let mut names: Vec<_> = records.chain(self.db.aliases().iter().map(|&(alias, _)| alias)).collect();
        names.extend(self.groups.names());
        names.sort_unstable();
        names
    }

    /// Appends the answer to a search, if it gets one. `address` is where the client should connect.
    pub fn answer(&self, search: &Search<'_>, address: Ipv4Addr, complaints: &mut Complaints, out: &mut Vec<u8>) {
        let mut has =
            |name| self.groups.find(name).is_some() || Target::find_for_client(self.db, name, complaints).is_some();
        let ids: Vec<_> = search.names.iter().filter(|(_, name)| has(name)).map(|&(id, _)| id).collect();
        if search.must_reply || !ids.is_empty() {
            let server = SocketAddrV4::new(address, self.tcp_port);
            Found { guid: self.guid, sequence: search.sequence, server, ids }.encode(out);
        }
    }

    pub fn hear(
        &mut self,
        datagram: &[u8],
        arrival: Arrival,
        complaints: &mut Complaints,
        mut send: impl FnMut(&[u8], Destination),
    ) {
        let (mut rest, mut address, mut out) = (datagram, arrival.at, Vec::new());
        if arrival.is_relayed {
            let Some(origin) = self.origin_of(&mut rest) else { return };
            address = origin;
        }
        while let Some((mut message, after)) = Message::split(rest) {
            // A socket that listens everywhere hears the relay too.
            if message.command == command::ORIGIN_TAG {
                return;
            }
            rest = after;
            let search = (message.command == command::SEARCH).then(|| Search::decode(&mut message.body));
            let Some(Ok(mut search)) = search else { continue };
            if search.reply_to.ip().is_unspecified() {
                search.reply_to.set_ip(*arrival.from.ip());
            }
            out.clear();
            self.answer(&search, address, complaints, &mut out);
            if !out.is_empty() {
                send(&out, Destination::Client(search.reply_to));
            }
            if std::mem::take(&mut search.is_unicast) && !arrival.is_relayed {
                out.clear();
                Sender::CLIENT.send(&mut out, command::ORIGIN_TAG, |writer| _ = writer.address(address));
                search.encode(Sender::CLIENT, &mut out);
                self.repeated.truncate(REMEMBERED);
                self.repeated.push_front(self.layouts.hasher().hash_one(&out[..]));
                send(&out, Destination::Relay);
            }
        }
    }

    pub fn beacon(&self, address: Ipv4Addr, sequence: u32, out: &mut Vec<u8>) {
        SERVER.send(out, command::BEACON, |writer| {
            writer.bytes(&self.guid).bytes(&[0, sequence as u8]).u16(0);
            writer.address(address).u16(self.tcp_port).text("tcp").null();
        });
    }

    /// Takes the tag off a relayed datagram. `None` if it is our own, or was sent to an address that is not ours.
    fn origin_of(&mut self, datagram: &mut &[u8]) -> Option<Ipv4Addr> {
        let hash = self.layouts.hasher().hash_one(*datagram);
        if let Some(index) = self.repeated.iter().position(|&own| own == hash) {
            self.repeated.remove(index);
            return None;
        }
        let (mut tag, rest) = Message::split(datagram).filter(|(tag, _)| tag.command == command::ORIGIN_TAG)?;
        let origin = tag.body.address().ok()??;
        *datagram = rest;
        self.addresses.iter().any(|&own| own == origin || own.is_unspecified()).then_some(origin)
    }
}
