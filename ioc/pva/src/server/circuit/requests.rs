//! The steps of gets, puts, monitors and calls.

use rtioc_ca::server::limits;
use rtioc_db::{CANCELLED, PutError};

use super::{Circuit, Fault, NO_READ_ACCESS, enqueue};
use crate::codec::{Reader, Type, Value, command, step};
use crate::server::SERVER;
use crate::server::core::Shared;
use crate::server::operation::{Operation, conclude};
use crate::server::puts::{Plan, Ticket};

const NO_CHANNEL: &str = "there is no such channel";

impl Circuit {
    /// Answers a put that the database has finished with.
    pub fn conclude_put(&mut self, ticket: Ticket, outcome: Result<(), PutError>, shared: &mut Shared) {
        self.unfinished_puts -= 1;
        self.unfinished_put_bytes -= ticket.bytes;
        if outcome == Err(CANCELLED) {
            return; // Its number may be another operation's by now.
        }
        self.send_queued(shared);
        let id = ticket.key.1;
        let Some(operation) = self.operations.get_mut(&id).filter(|operation| operation.is_putting) else { return };
        operation.is_putting = false;
        let failure = outcome.err().map(|cause| cause.to_string());
        conclude(&mut self.output, ticket.command, id, ticket.step, failure.as_deref().map_or(Ok(()), Err));
        if ticket.step & step::DESTROY != 0 {
            self.destroy(id, shared);
        }
    }

    pub(super) fn request(&mut self, command: u8, body: &mut Reader<'_>, shared: &mut Shared) -> Result<(), Fault> {
        let (sid, id, step) = (body.u32()?, body.u32()?, body.u8()?);
        if step & step::INIT != 0 {
            return self.begin(command, (sid, id, step), body, shared);
        }
        // The end of an operation is not acknowledged, so a request may have crossed it.
        let Some(operation) = self.operations.get_mut(&id) else { return Ok(()) };
        if (operation.command, operation.sid) != (command, sid) {
            return Err(Fault::Protocol("used an operation as one of another kind or channel"));
        } else if let Some(monitor) = &mut operation.monitor {
            if step & step::ACKNOWLEDGE != 0 {
                let more = body.u32()?;
                monitor.window = monitor.window.map(|window| window.saturating_add(more));
            }
            match (step & step::SWITCH != 0, step & step::GET != 0) {
                (true, true) => monitor.start(operation.key, &operation.pv, shared),
                (true, false) => monitor.stop(operation.key, shared),
                (false, _) => {}
            }
            enqueue(operation, &mut self.queue);
        } else if operation.is_putting || operation.unanswered.is_some() {
            operation.fail(step, "the request before has not ended", &mut self.output);
        } else if command == command::PROCESS || command == command::PUT && step & step::GET == 0 {
            match self.put(
                Ticket { key: (self.number, id), serial: self.serial, command, step, bytes: 0 },
                body,
                shared,
            )? {
                Ok(()) => return Ok(()),
                Err(cause) => conclude(&mut self.output, command, id, step, Err(&cause)),
            }
        } else if self.channels[sid as usize].may_read() {
            operation.unanswered = Some(step);
            // Ahead of any updates, or a client that cannot keep up with those would never be answered.
            self.queue.push_front(id);
            self.send_queued(shared);
            return Ok(());
        } else {
            operation.fail(step, NO_READ_ACCESS, &mut self.output);
        }
        if step & step::DESTROY != 0 {
            self.destroy(id, shared);
        }
        Ok(())
    }

    pub(super) fn introspect(&mut self, body: &mut Reader<'_>) -> Result<(), Fault> {
        let (sid, id, path) = (body.u32()?, body.u32()?, body.name()?);
        let pv = self.channels.get(sid as usize).and_then(|channel| channel.pv.as_ref()).ok_or(NO_CHANNEL);
        let found = pv.and_then(|pv| pv.layout.of.locate(path).ok_or("the PV has no such field"));
        SERVER.send(self.output.buffer(), command::GET_FIELD, |writer| {
            writer.u32(id).status(found.map(drop));
            found.into_iter().for_each(|(_, of)| of.encode(writer));
        });
        Ok(())
    }

    /// Only the server's own channel takes calls, and they need no state.
    pub(super) fn call(&mut self, body: &mut Reader<'_>, shared: &mut Shared) -> Result<(), Fault> {
        let (sid, id, step) = (body.u32()?, body.u32()?, body.u8()?);
        let (of, arguments) = Value::decode_typed(body, &mut self.types)?;
        let wanted = ["query.op", "op"].iter().find_map(|path| arguments.at(&of, path)?.1.text());
        let is_own = self.channels.get(sid as usize).is_some_and(|channel| channel.pv.is_none());
        SERVER.send(self.output.buffer(), command::RPC, |writer| match (writer.u32(id).u8(step), wanted) {
            (writer, _) if !is_own => _ = writer.status(Err("this PV takes no calls")),
            (writer, _) if step & step::INIT != 0 => _ = writer.status(Ok(())),
            (writer, Some(b"channels")) => {
                Type::structure("epics:nt/NTScalarArray:1.0", [("value", Type::TEXTS)]).encode(writer.status(Ok(())));
                writer.texts(shared.directory.names().iter());
            }
            (writer, Some(b"info")) => {
                Type::structure("", [("implLang", Type::TEXT), ("version", Type::TEXT)]).encode(writer.status(Ok(())));
                writer.text("rust").text(concat!("rtioc ", env!("CARGO_PKG_VERSION")));
            }
            (writer, _) => _ = writer.status(Err("`op` must be `channels` or `info`")),
        });
        Ok(())
    }

    fn begin(
        &mut self,
        command: u8,
        (sid, id, step): (u32, u32, u8),
        body: &mut Reader<'_>,
        shared: &mut Shared,
    ) -> Result<(), Fault> {
        let request = Value::decode_typed(body, &mut self.types)?;
        let window = if command == command::MONITOR && step & step::ACKNOWLEDGE != 0 { body.u32()? } else { 0 };
        if self.operations.contains_key(&id) {
            return Err(Fault::Protocol("used one number for two operations"));
        }
        let made = match self.channels.get(sid as usize).and_then(|channel| Some((channel, channel.pv.clone()?))) {
            None => Err(NO_CHANNEL.to_owned()),
            Some(_) if matches!(command, command::PUT_GET | command::ARRAY) => {
                Err("put-get and array operations are not supported".to_owned())
            }
            Some((channel, _)) if command == command::MONITOR && !channel.may_read() => Err(NO_READ_ACCESS.to_owned()),
            Some((_, pv)) => Operation::new((self.number, id), command, sid, pv, &request, window),
        };
        let refusal = match made {
            Ok(operation) => match self.claim(operation.load(), shared)? {
                Ok(()) => {
                    let description =
                        if command == command::PROCESS { &[][..] } else { &operation.pv.layout.description };
                    SERVER.send(self.output.buffer(), command, |writer| {
                        writer.u32(id).u8(step::INIT).status(Ok(())).bytes(description);
                    });
                    self.channels[sid as usize].operations.insert(id);
                    self.operations.insert(id, operation);
                    return Ok(());
                }
                Err(cause) => cause.to_owned(),
            },
            Err(cause) => cause,
        };
        conclude(&mut self.output, command, id, step::INIT, Err(&refusal));
        Ok(())
    }

    fn put(&mut self, ticket: Ticket, body: &mut Reader<'_>, shared: &mut Shared) -> Result<Result<(), String>, Fault> {
        if self.unfinished_puts >= limits::WAITING_PUTS {
            return Err(Fault::Limit(limits::WAITING_PUTS, "unfinished puts"));
        }
        let (operation, mut sent) = (&self.operations[&ticket.key.1], Value::Absent);
        if ticket.command == command::PUT {
            sent.merge(&operation.pv.layout.of, body, &mut self.types)?;
        }
        let rights = &self.channels[operation.sid as usize].rights;
        let plan = match Plan::new(&operation.pv, &sent, &operation.options, rights, || self.to_string()) {
            Ok(_) if self.unfinished_put_bytes >= limits::WAITING_PUT_BYTES => {
                return Ok(Err("the client has as many unfinished puts as the server takes".into()));
            }
            Ok(plan) => plan,
            Err(cause) => return Ok(Err(cause)),
        };
        let ticket = Ticket { bytes: plan.bytes(), ..ticket };
        shared.puts.add(shared.db, ticket, plan);
        self.unfinished_puts += 1;
        self.unfinished_put_bytes += ticket.bytes;
        self.operations.entry(ticket.key.1).and_modify(|operation| operation.is_putting = true);
        Ok(Ok(()))
    }
}
