//! `iocctl`'s side of the control socket. Each error is a sentence for the user.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::{Ending, Identity, Reply, Request, folder, send};
use crate::reports::{ThreadLatency, ThreadRow};

/// The way to one IOC.
#[derive(Clone, Debug)]
pub struct Client {
    pub socket: PathBuf,
}

/// How long an IOC may take over a report. A shell command may take any time.
const PATIENCE: Duration = Duration::from_secs(5);

impl Client {
    /// Every IOC in the run folder, with what it says of itself.
    pub fn all() -> Vec<(Self, Result<Identity, String>)> {
        let identified = |client: Self| (client.clone(), client.identity());
        folder::sockets().into_iter().map(|socket| identified(Self { socket })).collect()
    }

    /// The IOC with this name, process id or socket path; or the only one.
    pub fn find(wanted: Option<&str>) -> Result<Self, String> {
        if let Some(path) = wanted.filter(|wanted| wanted.contains('/')) {
            return Ok(Self { socket: path.into() });
        }
        let all = Self::all();
        let is_wanted = |identity: &Result<Identity, String>| match (wanted, identity) {
            (None, _) => true,
            (Some(wanted), Ok(Identity { name, pid, .. })) => name == wanted || pid.to_string() == wanted,
            (Some(_), Err(_)) => false,
        };
        // A service also goes by its instance's name, whatever its script calls it.
        let is_instance = |client: &Self| {
            wanted.is_some_and(|name| client.socket.starts_with(folder::of_service(name)) && !name.is_empty())
        };
        let chosen: Vec<_> =
            all.iter().filter(|(client, identity)| is_wanted(identity) || is_instance(client)).collect();
        let describe = |(client, identity): &(Self, Result<Identity, String>)| match identity {
            Ok(Identity { name, pid, .. }) => format!("{} (pid {pid})", name.escape_debug()),
            Err(_) => format!("{} (no answer)", client.socket.display()),
        };
        let running = all.iter().map(describe).collect::<Vec<_>>().join(", ");
        let mut closed =
            folder::closed_services().into_iter().filter(|name| wanted.is_none_or(|wanted| wanted == name));
        match (&chosen[..], wanted) {
            ([(client, _)], _) => Ok(client.clone()),
            ([], _) if let Some(name) = closed.next() => Err(folder::refusal(&name)),
            ([], Some(wanted)) if !all.is_empty() => Err(format!("no IOC is named `{wanted}`; these run: {running}")),
            ([], _) => Err("no IOC of yours is running".to_owned()),
            _ => Err(format!("several IOCs run, so choose one with --ioc NAME or --ioc PID: {running}")),
        }
    }

    pub fn identity(&self) -> Result<Identity, String> {
        let Reply::Identity(identity) = self.ask(&Request::Identity)? else { return Err(self.misunderstood()) };
        Ok(identity)
    }

    pub fn ports(&self) -> Result<Vec<crate::reports::ports::PortRow>, String> {
        let Reply::Ports(ports) = self.ask(&Request::Ports)? else { return Err(self.misunderstood()) };
        Ok(ports)
    }

    pub fn threads(&self) -> Result<Vec<ThreadRow>, String> {
        let Reply::Threads(threads) = self.ask(&Request::Threads)? else { return Err(self.misunderstood()) };
        Ok(threads)
    }

    pub fn latency(&self, reset: bool) -> Result<Vec<ThreadLatency>, String> {
        let Reply::Latency(threads) = self.ask(&Request::Latency { reset })? else { return Err(self.misunderstood()) };
        Ok(threads)
    }

    /// The inner error is the IOC's own answer, as it would print it.
    pub fn report<T: DeserializeOwned>(&self, request: &Request) -> Result<Result<T, String>, String> {
        match self.ask(request)? {
            Reply::Report(report) => serde_json::from_value(report).map(Ok).map_err(|_| self.misunderstood()),
            Reply::Err(text) => Ok(Err(text)),
            _ => Err(self.misunderstood()),
        }
    }

    pub fn complete(&self, line: &str) -> Vec<String> {
        self.report(&Request::Complete(line.to_owned())).flatten().unwrap_or_default()
    }

    /// Runs a line in the IOC's shell, and copies its output as it comes.
    pub fn run(&self, line: &str, out: &mut dyn Write, err: &mut dyn Write) -> Result<Ending, String> {
        // The IOC drops a client that does not read, so a pager's pauses must not reach the socket.
        let (queue, queued) = mpsc::channel();
        let mut replies = self.replies(&Request::Shell(line.to_owned()), None)?;
        std::thread::spawn(move || replies.try_for_each(|reply| queue.send(reply)));
        for reply in queued {
            // Whether or not anyone reads its output, the command's own result is what counts.
            match reply? {
                Reply::Out(text) => _ = out.write_all(text.as_bytes()),
                Reply::Err(text) => _ = err.write_all(text.as_bytes()),
                Reply::Done(ending) => return Ok(ending),
                _ => break,
            }
        }
        Err(self.misunderstood())
    }

    fn ask(&self, request: &Request) -> Result<Reply, String> {
        let patience = if let Request::Profile { duration, .. } = request { PATIENCE + *duration } else { PATIENCE };
        self.replies(request, Some(patience))?.next().unwrap_or_else(|| Err(self.misunderstood()))
    }

    fn replies(
        &self,
        request: &Request,
        patience: Option<Duration>,
    ) -> Result<impl Iterator<Item = Result<Reply, String>> + use<>, String> {
        let socket = self.socket.display().to_string();
        let failure = move |cause: &dyn std::fmt::Display| format!("no answer from the IOC at `{socket}`: {cause}");
        let stream = folder::connect(&self.socket).map_err(|cause| failure(&cause))?;
        stream.set_read_timeout(patience).map_err(|cause| failure(&cause))?;
        // An IOC that refuses a request may close before it is all sent, and its reply says why.
        let _ = send(&stream, request);
        Ok(BufReader::new(stream).lines().map(move |line| {
            match serde_json::from_str(&line.map_err(|cause| failure(&cause))?).map_err(|cause| failure(&cause))? {
                Reply::Refused(why) => Err(why),
                reply => Ok(reply),
            }
        }))
    }

    fn misunderstood(&self) -> String {
        format!("the IOC at `{}` did not finish its answer", self.socket.display())
    }
}
