//! The IOC's side of the control socket. Each client has a thread of its own, so a stuck one delays nobody.

use std::io::{self, BufRead, BufReader, LineWriter, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rtioc_ca::shared::descriptors;
use rtioc_drivers::kernel_irq::{self, Wish};
use rtioc_rt::thread::{self, Class, Spec};
use serde::Serialize;

use super::{Ending, Reply, Request, ServerAddress, audit, folder, network_namespace, send};
use crate::commands::find_record;
use crate::reports::{flight, records};
use crate::shell::console::MAX_LINE;
use crate::shell::{Failure, Shell, completion};
use crate::{Ioc, reports};

const MAX_CLIENTS: usize = 64;
/// How long a client may leave its request unsent, or its replies unread.
const PATIENCE: Duration = Duration::from_secs(10);

/// Serves `ioc` until the process ends, and returns the socket, for the caller to remove then.
pub fn start(ioc: &'static Ioc) -> io::Result<PathBuf> {
    let (listener, path) = folder::listen()?;
    thread::spawn(Spec { name: "control".to_owned(), class: Class::Housekeeping }, move || accept(ioc, &listener))?;
    Ok(path)
}

fn accept(ioc: &'static Ioc, listener: &UnixListener) {
    let seats = Arc::new(());
    for client in listener.incoming() {
        let Ok(client) = client else {
            std::thread::sleep(Duration::from_millis(100)); // Out of descriptors or memory.
            continue;
        };
        if Arc::strong_count(&seats) > MAX_CLIENTS {
            let _ = send(&client, &Reply::Refused(format!("the IOC already has {MAX_CLIENTS} control clients")));
            continue;
        } else if !descriptors::admits_operator(&client) {
            let _ = send(&client, &Reply::Refused("the IOC has no descriptor to spare for a control client".into()));
            continue;
        }
        let seat = Arc::clone(&seats);
        // The thread inherits this one's CPUs. A client that fails, or gets no thread, sees its connection close.
        let _ = std::thread::Builder::new().name("control-client".to_owned()).spawn(move || {
            let _ = serve(ioc, &Rc::new(client));
            drop(seat);
        });
    }
}

fn serve(ioc: &'static Ioc, connection: &Rc<UnixStream>) -> io::Result<()> {
    let client = &**connection;
    client.set_read_timeout(Some(PATIENCE))?;
    client.set_write_timeout(Some(PATIENCE))?;
    let mut request = Vec::new();
    BufReader::new(client.take(MAX_LINE as u64)).read_until(b'\n', &mut request)?;
    let reply = match serde_json::from_slice(&request) {
        Ok(Request::Identity) => Reply::Identity(ioc.identity()),
        Ok(Request::Ports) => Reply::Ports(ioc.ports.all().into_iter().map(crate::reports::ports::row).collect()),
        Ok(Request::Threads) => Reply::Threads(reports::threads()),
        Ok(Request::Latency { reset }) => Reply::Latency(reports::latency(ioc, reset)),
        Ok(Request::Shell(line)) => Reply::Done(run(ioc, connection, &line)),
        Ok(Request::Overview) => report(Ok(reports::overview(ioc))),
        Ok(Request::Interrupts) => {
            let row = |Wish { irq, thread, cpus, priority }| (irq, thread, cpus, priority);
            report(Ok(kernel_irq::wishes().into_iter().map(row).collect::<Vec<_>>()))
        }
        Ok(Request::Alarms) => report(ioc.database().map(records::alarms)),
        Ok(Request::Graph(name)) => {
            report(ioc.database().and_then(|db| Ok(records::graph(db, find_record(db, &name)?))))
        }
        Ok(Request::Log { first }) => report(Ok(reports::log(first))),
        Ok(Request::Trace) => report(ioc.database().map(flight::trace)),
        Ok(Request::Profile { duration, most }) => {
            report(ioc.database().and_then(|db| flight::profile(db, duration, most)))
        }
        Ok(Request::Complete(line)) => report(Ok(completion::complete(ioc, &line))),
        Ok(Request::ChannelAccess) => {
            let (server, namespace) = (ioc.channel_access.server(), network_namespace());
            report(server.map(|server| ServerAddress { address: server.address(), namespace }))
        }
        Err(cause) => Reply::Refused(format!("the request is malformed or over 1 MiB: {cause}")),
    };
    send(client, &reply)
}

fn report(outcome: Result<impl Serialize, Failure>) -> Reply {
    match outcome.map(serde_json::to_value) {
        Ok(Ok(report)) => Reply::Report(report),
        Err(Failure::Error(diagnostic)) => Reply::Err(diagnostic.to_string()),
        _ => Reply::Refused("the IOC cannot make that report".to_owned()),
    }
}

fn run(ioc: &'static Ioc, client: &Rc<UnixStream>, line: &str) -> Ending {
    audit::note(client, line);
    let stream = |wrap| Box::new(LineWriter::new(Stream { client: Rc::clone(client), wrap }));
    match Shell::new(ioc, stream(Reply::Out), stream(Reply::Err)).run_line(line) {
        Ok(()) => Ending::Succeeded,
        Err(Failure::Exit) => Ending::Left,
        Err(_) => Ending::Failed,
    }
}

/// Sends what is written to it as replies of one kind.
struct Stream {
    client: Rc<UnixStream>,
    wrap: fn(String) -> Reply,
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent = send(&*self.client, &(self.wrap)(String::from_utf8_lossy(bytes).into_owned()));
        if sent.is_err() {
            // Or each later line would wait as long again.
            let _ = self.client.shutdown(std::net::Shutdown::Both);
        }
        sent.map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
