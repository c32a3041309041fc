//! The settings that `var` shows and changes.

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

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
}

pub struct Variable {
    pub name: &'static str,
    value: AtomicI32,
}

impl Variables {
    pub fn new() -> Self {
        let variable = |name, value| Variable { name, value: AtomicI32::new(value) };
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
        }
    }

    pub fn all(&self) -> Vec<&Variable> {
        [&self.check_client_ip, &self.records_once_only, &self.template_max_vars, &self.realtime_lock]
            .into_iter()
            .chain(&self.stream)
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

    pub fn set(&self, value: i32) {
        self.value.store(value, Relaxed);
    }
}
