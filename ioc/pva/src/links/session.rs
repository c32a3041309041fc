//! The conversation with one server, apart from its channels: bytes in, bytes out.

use std::net::SocketAddrV4;

use nix::unistd::{Uid, User, gethostname};

use crate::codec::{Decoded, Inbox, Message, Sender, Type, TypeCache, Writer, command, control};

pub struct Session {
    /// `None` is this IOC.
    pub server: Option<SocketAddrV4>,
    pub inbox: Inbox,
    pub output: Vec<u8>,
    pub types: TypeCache,
    pub is_validated: bool,
    pub last_heard: u64,
    pub last_echo: u64,
    pub sender: Sender,
}

/// Who this process says that it is.
pub struct Claims {
    user: String,
    host: String,
}

impl Claims {
    pub fn own() -> Self {
        Self {
            user: User::from_uid(Uid::effective()).ok().flatten().map(|user| user.name).unwrap_or_default(),
            host: gethostname().unwrap_or_default().to_string_lossy().into_owned(),
        }
    }
}

impl Session {
    pub fn new(server: Option<SocketAddrV4>, now: u64) -> Self {
        let (inbox, output, types, sender) = (Inbox::default(), Vec::new(), TypeCache::default(), Sender::CLIENT);
        Self { server, inbox, output, types, is_validated: false, last_heard: now, last_echo: now, sender }
    }

    pub fn send(&mut self, command: u8, fill: impl for<'a, 'b> FnOnce(&'a mut Writer<'b>) -> &'a mut Writer<'b>) {
        self.sender.send(&mut self.output, command, |writer| _ = fill(writer));
    }

    /// Takes a control message or a step of the greeting.
    pub fn greet(&mut self, message: &mut Message<'_>, claims: &Claims) -> Decoded<()> {
        let body = &mut message.body;
        match (message.command, message.control) {
            (control::SET_BYTE_ORDER, Some(_)) => self.sender.order = body.order(),
            (control::ECHO_REQUEST, Some(value)) => {
                self.sender.control(&mut self.output, control::ECHO_RESPONSE, value)
            }
            (command::VALIDATION, None) => {
                let (_buffer_sizes, mut takes_names) = (body.take(6)?, false);
                for _ in 0..body.size()? {
                    takes_names |= body.text()? == b"ca";
                }
                self.send(command::VALIDATION, |writer| {
                    writer.u32(0x10000).u16(0x7fff).u16(0);
                    if !takes_names {
                        return writer.text("anonymous").null();
                    }
                    Type::structure("", [("user", Type::TEXT), ("host", Type::TEXT)]).encode(writer.text("ca"));
                    writer.text(&claims.user).text(&claims.host)
                });
            }
            (command::VALIDATED, None) => {
                body.status()?.map_err(|_| body.fault("the server refuses this client"))?;
                self.is_validated = true;
            }
            _ => {}
        }
        Ok(())
    }

    pub fn name(&self) -> String {
        self.server.map_or_else(|| "this IOC".into(), |server| server.to_string())
    }
}
