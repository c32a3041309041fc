//! Messages about faults. The port thread notes the facts; an ordinary thread makes the words, at a bounded rate.

use std::fmt::Write as _;
use std::fs::File;
use std::io::Write;
use std::mem::{Discriminant, discriminant};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rtioc_db::log::{self, Stream};
use rtioc_db::{Cycle, Failed, Status, TextStore, literal};
use rtioc_rt::poison::lock;
use rtioc_stream::Fault;

use super::Host;
use super::session::Session;

/// How much input is shown on each side of a fault.
const CONTEXT: usize = 40;
/// The least time between like messages of one record, and the time in which all records get [`MAX_LINES`].
const QUIET: Duration = Duration::from_secs(10);
const MAX_LINES: usize = 20;

#[derive(Clone, Copy)]
pub struct Complaint {
    /// `None` if unsolicited input was lost.
    fault: Option<Fault>,
    excerpt: [u8; 2 * CONTEXT],
    /// Where the excerpt starts and ends in the input, and where that ends.
    bounds: [usize; 3],
}

/// What has been printed.
pub struct Complaints {
    host: &'static dyn Host,
    file: &'static Mutex<Option<File>>,
    /// By session.
    last: Vec<Option<(Option<Discriminant<Fault>>, Instant)>>,
    window: (Instant, usize),
}

impl Complaint {
    pub fn new(fault: Option<Fault>, input: &[u8]) -> Self {
        let start = if let Some(Fault::Mismatch(at)) = fault { at.min(input.len()).saturating_sub(CONTEXT) } else { 0 };
        let (end, mut excerpt) = (input.len().min(start + 2 * CONTEXT), [0; _]);
        excerpt[..end - start].copy_from_slice(&input[start..end]);
        Self { fault, excerpt, bounds: [start, end, input.len()] }
    }
}

impl std::fmt::Display for Complaint {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Some(fault) = self.fault else { return out.write_str("input comes too fast, and some is lost") };
        if let TextStore::Fixed(text) = describe(fault).1 {
            write!(out, "{}", text.escape_ascii())?;
        }
        let ([start, end, len], dots) = (self.bounds, |is_cut| if is_cut { "..." } else { "" });
        if let Fault::Mismatch(at) = fault {
            write!(out, " after {at} bytes")?;
        }
        if matches!(fault, Fault::Mismatch(_) | Fault::ReadTimeout | Fault::Overflow) {
            write!(out, ": {}\"{}\"{}", dots(start > 0), self.excerpt[..end - start].escape_ascii(), dots(end < len))?;
        }
        Ok(())
    }
}

impl Complaints {
    pub fn new(host: &'static dyn Host, file: &'static Mutex<Option<File>>, sessions: usize) -> Self {
        Self { host, file, last: vec![None; sessions], window: (Instant::now(), 0) }
    }

    pub fn print(&mut self, session: &Session) {
        let (complaint, options, now) = (session.state.lock().complaint, self.host.options(), Instant::now());
        let Some(complaint) = complaint.filter(|_| options.prints_faults) else { return };
        let (kind, last) = (complaint.fault.as_ref().map(discriminant), &mut self.last[session.id as usize]);
        let is_repeat = last.is_some_and(|(before, when)| before == kind && now - when < options.dead_time.max(QUIET));
        if now - self.window.0 > QUIET {
            self.window = (now, 0);
        }
        if is_repeat && !options.prints_repeats || self.window.1 == MAX_LINES {
            return;
        }
        (*last, self.window.1) = (Some((kind, now)), self.window.1 + 1);
        let stamp =
            options.stamps_messages.then(|| jiff::ZonedDateTime::now().strftime("%Y/%m/%d %H:%M:%S%.6f ").to_string());
        let mut line = stamp.unwrap_or_default();
        let _strings_grow =
            writeln!(line, "warning: {} on {}: {complaint}", session.record.name(), session.link.port.name());
        if self.window.1 == MAX_LINES {
            line += "warning: more faults of stream records are not shown for now; see streamReportRecord\n";
        }
        log::print(Stream::Errors, line.as_bytes());
        let _nobody_to_tell = lock(self.file).as_mut().map(|file| file.write_all(line.as_bytes()));
    }
}

/// Raises a fault's alarm.
pub fn raise(fault: Fault, cycle: &mut Cycle) -> Failed {
    let (status, message) = describe(fault);
    cycle.fail(status, Some(message))
}

fn describe(fault: Fault) -> (Status, &'static TextStore) {
    match fault {
        Fault::LockTimeout => (Status::Timeout, literal!("the port stayed busy")),
        Fault::ReplyTimeout => (Status::Timeout, literal!("no reply")),
        Fault::WriteTimeout => (Status::Write, literal!("the device took no output")),
        Fault::ReadTimeout => (Status::Read, literal!("the input stopped midway")),
        Fault::Overflow => (Status::Read, literal!("input too long; see streamInputBytes")),
        Fault::Disconnected => (Status::Comm, literal!("not connected")),
        Fault::Mismatch(_) => (Status::Calc, literal!("the input does not match")),
        Fault::BadValue => (Status::Calc, literal!("a value does not suit format or field")),
        Fault::Exec => (Status::Udf, literal!("exec failed")),
    }
}
