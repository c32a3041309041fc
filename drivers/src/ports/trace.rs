//! asyn's trace. The port thread only copies into a ring; an ordinary thread formats and writes.

use std::io::Write;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use rtioc_rt::clock::{Clock, monotonic_ns};
use rtioc_rt::doorbell::Doorbell;
use rtioc_rt::poison::lock;
use rtioc_rt::ring::Ring;

use super::{Hub, Log, Port};

const ENTRIES: usize = 1024;
const HEADER_WORDS: usize = 5;
/// More than this goes on in further lines.
const LINE_BYTES: usize = 128;
const WORDS: usize = HEADER_WORDS + LINE_BYTES / 8;
/// Unless warnings are traced too, a port has one error traced in this time.
const QUIET_NS: u64 = 60_000_000_000;
const NO_ADDRESS: u64 = u64::MAX;

/// What a port traces, and how. Anyone may change it at any time.
pub struct Trace {
    /// What is traced: the bits of [`Trace::KINDS`].
    pub mask: AtomicU32,
    /// How bytes are shown: the bits of [`Trace::FORMATS`].
    pub io_mask: AtomicU32,
    /// What begins a line: the bits of [`Trace::DETAILS`].
    pub info_mask: AtomicU32,
    /// The most bytes that are shown of one transfer.
    pub truncation: AtomicU32,
    file: Mutex<Option<TraceFile>>,
    quiet_until: AtomicU64,
}

/// Where a trace goes, if not to the log.
#[derive(Clone)]
pub struct TraceFile {
    name: String,
    out: Arc<Mutex<dyn Write + Send>>,
}

/// The bits of [`Trace::mask`].
pub struct TraceMask;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Note {
    Text,
    Write,
    Read,
}

pub struct Tracer {
    ring: Ring<WORDS>,
    bell: Doorbell,
}

impl TraceMask {
    pub const ERROR: u32 = 0x01;
    /// The device's own bytes, which asyn shows at two levels.
    pub const MESSAGES: u32 = 0x06;
    /// The bytes on the wire.
    pub const DRIVER: u32 = 0x08;
    pub const FLOW: u32 = 0x10;
    pub const WARNING: u32 = 0x20;
}

impl Trace {
    /// asyn's names for the bits of each mask, from the lowest.
    pub const KINDS: &[&str] = &["error", "device", "filter", "driver", "flow", "warning"];
    #[allow(missing_docs)]
    pub const FORMATS: &[&str] = &["ascii", "escape", "hex"];
    #[allow(missing_docs)]
    pub const DETAILS: &[&str] = &["time", "port", "source", "thread"];

    /// Sends the trace to `file`, or else to the log. Not for real-time threads.
    pub fn redirect(&self, file: Option<TraceFile>) {
        *lock(&self.file) = file;
    }

    /// Where it goes. Not for real-time threads.
    pub fn file(&self) -> Option<TraceFile> {
        lock(&self.file).clone()
    }
}

impl Default for Trace {
    fn default() -> Self {
        let [mask, io_mask, info_mask, truncation] = [TraceMask::ERROR, 0, 1, 80].map(AtomicU32::new);
        Self { mask, io_mask, info_mask, truncation, file: Mutex::default(), quiet_until: AtomicU64::new(0) }
    }
}

impl TraceFile {
    /// Opens a file to append to it. `None` is for the names that asyn gives the log.
    pub fn open(name: &str) -> Result<Option<Self>, String> {
        use std::os::unix::fs::OpenOptionsExt;
        let out: Arc<Mutex<dyn Write + Send>> = match name {
            "" | "stdout" | "<stdout>" | "stderr" | "<stderr>" | "<errlog>" => return Ok(None),
            _ => {
                // A pipe that nobody reads must hold up neither the caller nor the other ports' traces.
                let file = std::fs::File::options().append(true).create(true).custom_flags(libc::O_NONBLOCK).open(name);
                Arc::new(Mutex::new(file.map_err(|cause| format!("cannot write to {name}: {cause}"))?))
            }
        };
        Ok(Some(Self { name: name.to_owned(), out }))
    }

    /// The name that it was opened by.
    pub fn name(&self) -> &str {
        &self.name
    }
}

/// For the port thread. None of these allocates or waits.
impl Port {
    #[inline]
    pub(super) fn trace_bytes(&self, kinds: u32, note: Note, address: Option<i32>, bytes: &[u8]) {
        if self.trace.mask.load(Relaxed) & kinds != 0 {
            self.push_trace(note, address, bytes);
        }
    }

    #[inline]
    pub(super) fn trace_text(&self, kinds: u32, address: Option<i32>, text: &str) {
        self.trace_bytes(kinds, Note::Text, address, text.as_bytes());
    }

    pub(super) fn trace_error(&self, address: Option<i32>, text: &str) {
        let now = monotonic_ns();
        let is_quiet = now < self.trace.quiet_until.load(Relaxed);
        if !is_quiet {
            self.trace.quiet_until.store(now + QUIET_NS, Relaxed);
        }
        self.trace_text(TraceMask::WARNING | if is_quiet { 0 } else { TraceMask::ERROR }, address, text);
    }

    #[cold]
    fn push_trace(&self, note: Note, address: Option<i32>, bytes: &[u8]) {
        let Some(Hub { tracer, .. }) = self.hub else { return };
        let limit = match note {
            Note::Text => LINE_BYTES,
            _ if self.trace.io_mask.load(Relaxed) == 0 => 0,
            _ => self.trace.truncation.load(Relaxed) as usize,
        };
        let (shown, time) = (&bytes[..bytes.len().min(limit)], Clock::System.wall_ns());
        let address = address.map_or(NO_ADDRESS, |address| address.cast_unsigned().into());
        for offset in (0..shown.len().max(1)).step_by(LINE_BYTES) {
            let part = &shown[offset..shown.len().min(offset + LINE_BYTES)];
            let (source, extent) = (u64::from(self.id) << 8 | note as u64, (offset << 8 | part.len()) as u64);
            let mut entry = [0; WORDS];
            entry[..HEADER_WORDS].copy_from_slice(&[source, time as u64, address, bytes.len() as u64, extent]);
            for (index, &byte) in part.iter().enumerate() {
                entry[HEADER_WORDS + index / 8] |= u64::from(byte) << (index % 8 * 8);
            }
            if tracer.ring.push(entry).is_err() {
                self.stats.lost_traces.fetch_add(1, Relaxed);
            }
        }
        tracer.bell.ring();
    }
}

impl Tracer {
    pub fn new() -> Self {
        Self { ring: Ring::new(ENTRIES), bell: Doorbell::new() }
    }
}

pub fn run(hub: &'static Hub, log: Log) {
    let mut losses_told = std::collections::HashMap::new();
    loop {
        hub.tracer.bell.wait(None);
        while let Some(entry) = hub.tracer.ring.pop() {
            let port = hub.port((entry[0] >> 8) as u32);
            let mut text = format_entry(port, &entry);
            let lost = port.stats.lost_traces.load(Relaxed);
            if let news @ 1.. = lost - losses_told.insert(port.id, lost).unwrap_or(0) {
                text += &format!("\n{}: {news} lines of the trace are lost", port.name());
            }
            match port.trace.file() {
                Some(file) => {
                    let mut out = lock(&file.out);
                    if out.write_all((text + "\n").as_bytes()).is_err() {
                        port.stats.lost_traces.fetch_add(1, Relaxed);
                    }
                }
                None => log(&text),
            }
        }
    }
}

fn format_entry(port: &Port, entry: &[u64; WORDS]) -> String {
    let [source, time, address, total, extent, ..] = *entry;
    let words = entry[HEADER_WORDS..].iter();
    let bytes: Vec<_> = words.flat_map(|word| word.to_le_bytes()).take(usize::from(extent as u8)).collect();
    let address = (address != NO_ADDRESS).then(|| (address as u32).cast_signed());
    let moment = jiff::Timestamp::new((time / 1_000_000_000) as i64, (time % 1_000_000_000) as i32);
    let time = jiff::ZonedDateTime::new(moment.unwrap_or_default(), jiff::tz::TimeZone::system());
    let details = [
        format!("{} ", time.strftime("%Y/%m/%d %H:%M:%S%.3f")),
        format!("[{},{},0] ", port.name(), address.unwrap_or(-1)),
        format!("[{}] ", port.endpoint()),
        "[ports] ".to_owned(),
    ];
    let mut text: String = chosen(details, &port.trace.info_mask).collect();
    text += &format!("{}{}", port.name(), address.map(|address| format!(",{address}")).unwrap_or_default());
    if source as u8 == Note::Text as u8 {
        return format!("{text}: {}", String::from_utf8_lossy(&bytes));
    }
    text += &format!(" {} {total}", if source as u8 == Note::Write as u8 { "write" } else { "read" });
    if extent >> 8 > 0 {
        text += &format!(", from {}", extent >> 8);
    }
    // A device's bytes must not drive the operator's terminal, or begin a line of their own.
    let legible = |&byte: &u8| if byte.is_ascii_graphic() || b" \t".contains(&byte) { byte.into() } else { '.' };
    let forms = [
        bytes.strip_suffix(b"\n").unwrap_or(&bytes).iter().map(legible).collect(),
        bytes.escape_ascii().to_string(),
        bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(" "),
    ];
    text.extend(chosen(forms, &port.trace.io_mask).filter(|form| !form.is_empty()).map(|form| format!("\n{form}")));
    text
}

fn chosen<const N: usize>(texts: [String; N], mask: &AtomicU32) -> impl Iterator<Item = String> {
    let mask = mask.load(Relaxed);
    (0..).zip(texts).filter(move |(bit, _)| mask >> bit & 1 != 0).map(|(_, text)| text)
}
