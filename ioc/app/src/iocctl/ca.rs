//! `iocctl get`, `put`, `monitor` and `info`: a Channel Access client, for a host that has no other.

use std::collections::HashMap;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use rtioc_ca::client::{ChannelId, Client, Connection, MAX_NAME_BYTES, Notice, Update};
use rtioc_ca::codec::{EventMask, Status};
use rtioc_ca::config::{ClientConfig, Endpoint};
use rtioc_ca::dbr::{DbrType, Family, Kind};
use rtioc_db::{OwnedValues, Severity, ShortText, TimeStamp, Values};
use rtioc_syntax::{Diagnostic, environment};

use super::{Options, Trouble, ask, failed};
use crate::control::{Request, ServerAddress, network_namespace};

#[derive(clap::Subcommand)]
pub enum Action {
    /// Read process variables over Channel Access
    Get(Names),
    /// Write a process variable, wait for its processing, and read it back
    Put {
        #[command(flatten)]
        patience: Patience,
        name: String,
        /// One value, or an array's elements
        #[arg(required = true, allow_negative_numbers = true)]
        values: Vec<String>,
    },
    /// Print every change of process variables
    Monitor {
        #[command(flatten)]
        names: Names,
        /// Stop after this many lines
        #[arg(long)]
        count: Option<u64>,
    },
    /// Show process variables' servers, types and access rights
    Info(Names),
}

#[derive(clap::Args)]
pub struct Names {
    #[command(flatten)]
    patience: Patience,
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
}

#[derive(clap::Args)]
pub struct Patience {
    /// How long to wait for each step
    #[arg(long, value_name = "SECONDS", default_value = "2", value_parser = seconds)]
    timeout: Duration,
}

pub(super) fn run(options: &Options, action: &Action) -> Result<(), Trouble> {
    let config = &config(options)?;
    match action {
        Action::Get(Names { patience, names }) => {
            let mut session = Session::connected(config, names, patience)?;
            let lines = session.get();
            session.print(lines)
        }
        Action::Put { patience, name, values } => {
            let mut session = Session::connected(config, std::slice::from_ref(name), patience)?;
            let lines = session.put(values).map_or_else(|cause| vec![Err(cause)], |()| session.get());
            session.print(lines)
        }
        Action::Monitor { names, count } => Session::new(config, &names.names, &names.patience)?.monitor(*count),
        Action::Info(Names { patience, names }) => {
            let session = Session::connected(config, names, patience)?;
            session.print(session.ids.iter().map(|&id| session.connection(id).map(describe)).collect())
        }
    }
}

/// With `--ioc`, names are searched for in that IOC alone: over TCP, since a host's IOCs share their UDP port.
fn config(options: &Options) -> Result<ClientConfig, Trouble> {
    let config = ClientConfig::read(environment::get).map_err(failed)?;
    if options.ioc.is_none() {
        return Ok(config);
    }
    let ServerAddress { address, namespace } = ask(&options.client()?, &Request::ChannelAccess)?;
    if namespace != network_namespace() {
        return Err(failed("that IOC is in another network namespace, so its address could be another IOC's here"));
    }
    let server = Endpoint { host: address.ip().to_string(), port: address.port() };
    Ok(ClientConfig { addresses: Vec::new(), auto_addresses: false, name_servers: vec![server], ..config })
}

struct Session<'a> {
    client: Client,
    names: &'a [String],
    ids: Vec<ChannelId>,
    timeout: Duration,
}

impl<'a> Session<'a> {
    fn new(config: &ClientConfig, names: &'a [String], patience: &Patience) -> Result<Self, Trouble> {
        if names.iter().any(|name| name.is_empty() || name.len() > MAX_NAME_BYTES) {
            return Err(failed(format!("a name has from 1 to {MAX_NAME_BYTES} bytes")));
        }
        let mut client = Client::new(config).map_err(failed)?;
        Ok(Self { ids: names.iter().map(|name| client.open(name)).collect(), client, names, timeout: patience.timeout })
    }

    fn connected(config: &ClientConfig, names: &'a [String], patience: &Patience) -> Result<Self, Trouble> {
        let mut session = Self::new(config, names, patience)?;
        session.collect(names.len(), |notice| matches!(notice, Notice::Connected(_)).then_some(()));
        Ok(session)
    }

    fn get(&mut self) -> Vec<Result<String, String>> {
        let mut asked = 0;
        for &id in &self.ids {
            if let Some(connection) = self.client.connection(id) {
                self.client.read(id, 0, shown_type(connection), None);
                asked += 1;
            }
        }
        let answers =
            self.collect(asked, |notice| if let Notice::Value(_, answer) = notice { Some(answer) } else { None });
        let line = |(&id, name): (&ChannelId, &String)| match self.connection(id).map(|_| answers.get(&id))? {
            Some(Ok(update)) => Ok(value_and_alarm(name, update)),
            Some(Err(status)) => Err(status.to_string()),
            None => Err("the server did not answer in time".to_owned()),
        };
        self.ids.iter().zip(self.names).map(line).collect()
    }

    fn put(&mut self, words: &[String]) -> Result<(), String> {
        let (id, connection) = (self.ids[0], self.connection(self.ids[0])?);
        let values = match words {
            [text] if is_long_text(&self.names[0]) => OwnedValues::UChar([text.as_bytes(), &[0]].concat()),
            _ if words.iter().any(|word| word.len() >= ShortText::SIZE) => {
                return Err("a value has at most 39 bytes; for more, end the field's name with `$`".into());
            }
            _ => OwnedValues::String(words.iter().map(|word| ShortText::new(word.as_bytes())).collect()),
        };
        if values.as_values().len() > connection.capacity as usize {
            return Err(format!("it holds at most {} elements", connection.capacity));
        }
        self.client.write(id, values.as_values(), true);
        match self.collect(1, |notice| if let Notice::PutDone(status) = notice { Some(status) } else { None }).get(&id)
        {
            Some(&Status::NORMAL) => Ok(()),
            Some(status) => Err(status.to_string()),
            None => Err("the put was sent, but did not finish in time".into()),
        }
    }

    fn monitor(mut self, count: Option<u64>) -> Result<(), Trouble> {
        let names: HashMap<_, _> = self.ids.iter().copied().zip(self.names).collect();
        let (mut notices, mut left) = (Vec::new(), count.unwrap_or(u64::MAX));
        let mut warn_at = Some(Instant::now() + self.timeout);
        while left > 0 {
            self.client.turn(self.timeout, &mut notices);
            if warn_at.take_if(|due| Instant::now() >= *due).is_some() {
                for id in self.ids.iter().filter(|&&id| self.client.connection(id).is_none()) {
                    let _ = writeln!(io::stderr(), "{}", Diagnostic::warning(format!("{}: not found yet", names[id])));
                }
            }
            for (id, notice) in notices.drain(..) {
                let line = match notice {
                    Notice::Connected(connection) => {
                        self.client.read(id, 0, shown_type(connection), Some(EventMask::VALUE | EventMask::ALARM));
                        continue;
                    }
                    Notice::Value(_, Ok(update)) => {
                        format!("{} {}", moment(update.stamp.time), value_and_alarm(names[&id], &update))
                    }
                    Notice::Value(_, Err(status)) => format!("*** {status}"),
                    Notice::Disconnected => "*** disconnected".to_owned(),
                    _ => continue,
                };
                if left == 0 || writeln!(io::stdout(), "{} {line}", names[&id]).is_err() {
                    return Ok(());
                }
                left -= 1;
            }
        }
        Ok(())
    }

    /// Runs the client until `count` channels have had a notice that `pick` takes, or time is up.
    fn collect<T>(&mut self, count: usize, pick: impl Fn(Notice) -> Option<T>) -> HashMap<ChannelId, T> {
        let (deadline, mut notices, mut picked) = (Instant::now() + self.timeout, Vec::new(), HashMap::new());
        while let Some(left) = deadline.checked_duration_since(Instant::now()).filter(|_| picked.len() < count) {
            self.client.turn(left, &mut notices);
            picked.extend(notices.drain(..).filter_map(|(id, notice)| Some((id, pick(notice)?))));
        }
        picked
    }

    fn connection(&self, id: ChannelId) -> Result<Connection, String> {
        self.client.connection(id).ok_or_else(|| "not found".to_owned())
    }

    fn print(&self, lines: Vec<Result<String, String>>) -> Result<(), Trouble> {
        let mut outcome = Ok(());
        for (name, line) in self.names.iter().zip(lines) {
            let _reader_left = match line {
                Ok(line) => writeln!(io::stdout(), "{name} {line}"),
                Err(cause) => {
                    outcome = Err(Trouble::Reported);
                    writeln!(io::stderr(), "{}", Diagnostic::error(format!("{name}: {cause}")))
                }
            };
        }
        outcome
    }
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=1e6).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected seconds, from 0.001 to 1000000")
}

fn shown_type(connection: Connection) -> DbrType {
    DbrType::new(Family::Time, if connection.kind == Kind::Enum { Kind::String } else { connection.kind })
}

fn is_long_text(name: &str) -> bool {
    name.ends_with('$')
}

fn describe(Connection { server, kind, capacity, access }: Connection) -> String {
    let rights = ["no access", "read-only", "write-only", "read-write"]
        [usize::from(access.read) + 2 * usize::from(access.write)];
    format!("{}[{capacity}] {rights} at {server}", format!("{kind:?}").to_lowercase())
}

/// Text is quoted and escaped, since it comes from the network and goes to a terminal.
fn value_and_alarm(name: &str, Update { values, stamp, .. }: &Update) -> String {
    fn each<T: std::fmt::Debug>(all: &[T]) -> Vec<String> {
        all.iter().map(|element| format!("{element:?}")).collect()
    }
    let words = match values.as_values() {
        Values::UChar(bytes) if is_long_text(name) => {
            vec![format!("\"{}\"", rtioc_ca::dbr::until_nul(bytes).escape_ascii())]
        }
        Values::String(all) => each(all),
        Values::UChar(all) => each(all),
        Values::Short(all) => each(all),
        Values::Long(all) => each(all),
        Values::Float(all) => each(all),
        Values::Double(all) => each(all),
        other => vec![format!("{other:?}")],
    };
    let value = if let [only] = &words[..] { only.clone() } else { format!("[{}]", words.join(", ")) };
    match stamp.severity {
        Severity::NoAlarm => value,
        severity => format!("{value} {} {}", stamp.status.name(), severity.name()),
    }
}

fn moment(time: TimeStamp) -> String {
    match jiff::Timestamp::new(TimeStamp::EPOCH + i64::from(time.seconds()), time.nanoseconds().cast_signed()) {
        Ok(moment) if time != TimeStamp::default() => format!("{moment:.6}"),
        _ => "never".to_owned(),
    }
}
