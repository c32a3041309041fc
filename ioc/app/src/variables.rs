//! The settings that `var` shows and changes.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use rtioc_db::records::Acalcout;
use rtioc_syntax::calc::script::Language;

/// Loops run on scan threads, so no script may lift their bound altogether.
const LOOP_LIMITS: RangeInclusive<i32> = 0..=100_000;

const NO_DEBUG: &str = "there is no such debugging output";
const DELAY_DISPLAY: &str = "a delay is always shown with 2 digits, and a limit of 100,000 s";

/// Base's variables that nothing here reads, with their defaults there and the reason.
const WITHOUT_EFFECT: [(&str, i32, &str); 22] = [
    ("CASDEBUG", 0, NO_DEBUG),
    ("asCaDebug", 0, NO_DEBUG),
    ("atExitDebug", 0, NO_DEBUG),
    ("boHIGHlimit", 100_000, DELAY_DISPLAY),
    ("boHIGHprecision", 2, DELAY_DISPLAY),
    ("calcoutODLYlimit", 100_000, DELAY_DISPLAY),
    ("calcoutODLYprecision", 2, DELAY_DISPLAY),
    ("callbackParallelThreadsDefault", 1, "each priority has one callback thread"),
    ("dbAccessDebugPUTF", 0, NO_DEBUG),
    ("dbBptNotMonotonic", 0, "a breakpoint table that turns back is always refused"),
    ("dbConvertStrict", 0, "an integer in a file must always fit its field, with or without a sign"),
    ("dbJLinkDebug", 0, NO_DEBUG),
    ("dbQuietMacroWarnings", 0, "an undefined macro is always an error"),
    ("dbRecordsAbcSorted", 0, "the records of a type stay in the order of loading"),
    ("dbTemplateMaxVars", 100, "there is no such limit"),
    ("freeListBypass", 0, "there are no free lists"),
    ("histogramSDELprecision", 2, "SDEL is always shown with 2 digits"),
    ("lnkDebug_debug", 0, NO_DEBUG),
    ("logClientDebug", 0, NO_DEBUG),
    ("pvaLinkNWorkers", 1, "one thread serves all pva links"),
    ("seqDLYlimit", 100_000, DELAY_DISPLAY),
    ("seqDLYprecision", 2, DELAY_DISPLAY),
];

pub struct Variables {
    /// Whether a second `record` statement with the same name is an error.
    pub records_once_only: Variable,
    /// Whether iocInit locks memory.
    pub realtime_lock: Variable,
    /// Whether access security matches hosts by address alone.
    pub check_client_ip: Variable,
    /// StreamDevice's, by name.
    pub stream: [Variable; 6],
    /// The calc module's, which its records read by themselves.
    calc: [Variable; 3],
    without_effect: [Variable; WITHOUT_EFFECT.len()],
}

pub struct Variable {
    pub name: &'static str,
    value: &'static AtomicI32,
    range: RangeInclusive<i32>,
    /// Why it has no effect, if it has none.
    pub excuse: Option<&'static str>,
}

impl Variables {
    pub fn new() -> Self {
        let shared = |name, value, range| Variable { name, value, range, excuse: None };
        let variable = |name, value| shared(name, Box::leak(Box::new(AtomicI32::new(value))), i32::MIN..=i32::MAX);
        Self {
            records_once_only: variable("dbRecordsOnceOnly", 0),
            realtime_lock: variable("dbThreadRealtimeLock", 1),
            check_client_ip: variable("asCheckClientIP", 0),
            stream: [
                variable("streamDebug", 0),
                variable("streamDebugColored", 0),
                variable("streamError", 1),
                variable("streamErrorDeadTime", 0),
                variable("streamInputBytes", 4096),
                variable("streamMsgTimeStamped", 0),
            ],
            calc: [
                shared("aCalcAsyncThreshold", Acalcout::async_threshold(), 0..=i32::MAX),
                shared("aCalcLoopMax", Language::Acalcout.loop_limit(), LOOP_LIMITS),
                shared("sCalcLoopMax", Language::Scalcout.loop_limit(), LOOP_LIMITS),
            ],
            without_effect: WITHOUT_EFFECT
                .map(|(name, value, excuse)| Variable { excuse: Some(excuse), ..variable(name, value) }),
        }
    }

    pub fn all(&self) -> Vec<&Variable> {
        let own = [&self.check_client_ip, &self.records_once_only, &self.realtime_lock];
        let mut all: Vec<_> =
            own.into_iter().chain(&self.stream).chain(&self.calc).chain(&self.without_effect).collect();
        all.sort_by_key(|variable| variable.name);
        all
    }
}

impl Variable {
    pub fn get(&self) -> i32 {
        self.value.load(Relaxed)
    }

    pub fn is_on(&self) -> bool {
        self.get() != 0
    }

    /// Base's three limits of delays are reals. As they have no effect, their whole part will do.
    pub fn is_real(&self) -> bool {
        self.name.ends_with("limit")
    }

    pub fn set(&self, value: i32) -> Result<(), String> {
        if !self.range.contains(&value) {
            return Err(format!("{} must be from {} to {}", self.name, self.range.start(), self.range.end()));
        }
        self.value.store(value, Relaxed);
        Ok(())
    }
}

/// As Base's `var` prints it.
impl fmt::Display for Variable {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {} = {}", if self.is_real() { "double" } else { "int" }, self.name, self.get())
    }
}
