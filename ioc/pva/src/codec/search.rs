//! Searches and their answers, which are the same by datagram and by stream.

use std::net::{Ipv4Addr, SocketAddrV4};

use super::{Decoded, Reader, Sender, command};

const TRANSPORT: &[u8] = b"tcp";
const MUST_REPLY: u8 = 0x01;
const UNICAST: u8 = 0x80;

/// A client's question.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Search<'a> {
    /// Comes back in the answer.
    pub sequence: u32,
    /// It wants an answer even from a server that has none of the names.
    pub must_reply: bool,
    /// It was sent to one host, where only one server will have heard it.
    pub is_unicast: bool,
    /// Where the answer should go. An unspecified address stands for the sender's.
    pub reply_to: SocketAddrV4,
    /// The client's number for each name. Empty if the client cannot use TCP.
    pub names: Vec<(u32, &'a [u8])>,
}

/// A server's answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Found {
    /// Tells this run of this server from any other.
    pub guid: [u8; 12],
    /// That of the question.
    pub sequence: u32,
    /// Where to connect. An unspecified address stands for the sender's.
    pub server: SocketAddrV4,
    /// The numbers of the names that it has.
    pub ids: Vec<u32>,
}

impl<'a> Search<'a> {
    /// Reads a payload.
    pub fn decode(body: &mut Reader<'a>) -> Decoded<Self> {
        let (sequence, [flags, ..], reply_to) = (body.u32()?, body.array::<4>()?, endpoint(body)?);
        let transports = body.size()?;
        let mut takes_tcp = transports == 0;
        for _ in 0..transports {
            takes_tcp |= body.text()? == TRANSPORT;
        }
        let count = if takes_tcp { body.u16()? } else { 0 };
        let names = (0..count).map(|_| Ok((body.u32()?, body.text()?))).collect::<Decoded<_>>()?;
        Ok(Self { sequence, must_reply: flags & MUST_REPLY != 0, is_unicast: flags & UNICAST != 0, reply_to, names })
    }

    /// Appends the message.
    pub fn encode(&self, sender: Sender, out: &mut Vec<u8>) {
        let flags = u8::from(self.must_reply) * MUST_REPLY + u8::from(self.is_unicast) * UNICAST;
        sender.send(out, command::SEARCH, |writer| {
            writer.u32(self.sequence).bytes(&[flags, 0, 0, 0]).address(*self.reply_to.ip()).u16(self.reply_to.port());
            writer.size(1).text(TRANSPORT).u16(self.names.len() as u16);
            self.names.iter().for_each(|&(id, name)| _ = writer.u32(id).text(name));
        });
    }
}

impl Found {
    /// Reads a payload.
    pub fn decode(body: &mut Reader<'_>) -> Decoded<Self> {
        let (guid, sequence, server) = (body.array()?, body.u32()?, endpoint(body)?);
        let (transport, is_found) = (body.text()?, body.u8()? != 0);
        let count = if is_found && transport == TRANSPORT { body.u16()? } else { 0 };
        Ok(Self { guid, sequence, server, ids: (0..count).map(|_| body.u32()).collect::<Decoded<_>>()? })
    }

    /// Appends the message.
    pub fn encode(&self, out: &mut Vec<u8>) {
        Sender::SERVER.send(out, command::SEARCH_RESPONSE, |writer| {
            writer.bytes(&self.guid).u32(self.sequence).address(*self.server.ip()).u16(self.server.port());
            writer.text(TRANSPORT).u8((!self.ids.is_empty()).into()).u16(self.ids.len() as u16);
            self.ids.iter().for_each(|&id| _ = writer.u32(id));
        });
    }
}

/// An IPv6 peer that reached us did so over IPv4, so its address there stands in.
fn endpoint(body: &mut Reader<'_>) -> Decoded<SocketAddrV4> {
    Ok(SocketAddrV4::new(body.address()?.unwrap_or(Ipv4Addr::UNSPECIFIED), body.u16()?))
}
