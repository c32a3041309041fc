//! The settings that `var` shows and changes.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use rtioc_db::records::Acalcout;
use rtioc_syntax::calc::script::Language;

/// Loops run on scan threads, so no script may lift their bound altogether.
const LOOP_LIMITS: RangeInclusive<i32> = 0..=100_000;

pub struct Variables {
    /// Whether a second `record` statement with the same name is an error.
    pub records_once_only: Variable,
    /// Base's limit on the macros of one substitution. There is no such limit here, so nothing reads it.
    template_max_vars: Variable,
    /// Whether iocInit locks memory.
    pub realtime_lock: Variable,
    /// Whether access security matches hosts by address alone.
    pub check_client_ip: Variable,
    /// StreamDevice's, by name.
    pub stream: [Variable; 6],
    /// The calc module's, which its records read by themselves.
    calc: [Variable; 3],
}

pub struct Variable {
    pub name: &'static str,
    value: &'static AtomicI32,
    range: RangeInclusive<i32>,
}

impl Variables {
    pub fn new() -> Self {
        let variable = |name, value| Variable {
            name,
            value: Box::leak(Box::new(AtomicI32::new(value))),
            range: i32::MIN..=i32::MAX,
        };
        Self {
            records_once_only: variable("dbRecordsOnceOnly", 0),
            template_max_vars: variable("dbTemplateMaxVars", 100),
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
                Variable { name: "aCalcAsyncThreshold", value: Acalcout::async_threshold(), range: 0..=i32::MAX },
                Variable { name: "aCalcLoopMax", value: Language::Acalcout.loop_limit(), range: LOOP_LIMITS },
                Variable { name: "sCalcLoopMax", value: Language::Scalcout.loop_limit(), range: LOOP_LIMITS },
            ],
        }
    }

    pub fn all(&self) -> Vec<&Variable> {
        [&self.check_client_ip, &self.records_once_only, &self.template_max_vars, &self.realtime_lock]
            .into_iter()
            .chain(&self.stream)
            .chain(&self.calc)
            .collect()
    }
}

impl Variable {
    pub fn get(&self) -> i32 {
        self.value.load(Relaxed)
    }

    pub fn is_on(&self) -> bool {
        self.get() != 0
    }

    pub fn set(&self, value: i32) -> Result<(), String> {
        if !self.range.contains(&value) {
            return Err(format!("{} must be from {} to {}", self.name, self.range.start(), self.range.end()));
        }
        self.value.store(value, Relaxed);
        Ok(())
    }
}
