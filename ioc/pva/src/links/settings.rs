//! What a link's JSON says.

use rtioc_db::Severity;
use rtioc_syntax::json::Json;
use rtioc_syntax::link::Process;

/// The longest name of a PV, so that one always fits in a search.
const MAX_NAME_BYTES: usize = 1000;

#[derive(Debug, Default)]
pub struct Settings {
    pub pv: String,
    pub field: String,
    pub is_local: bool,
    pub queue_size: u32,
    pub pipelines: bool,
    /// `None` leaves it to the target.
    pub process: Option<Process>,
    /// The least severity that crosses the link, if any does.
    pub passes: Option<Severity>,
    pub copies_time: bool,
    pub order: i64,
    pub retries: bool,
    pub is_deferred: bool,
    pub is_atomic: bool,
}

impl Settings {
    pub fn read(json: &Json) -> Result<Self, String> {
        let mut settings = Self { queue_size: 4, ..Self::default() };
        match json {
            Json::String(_) => settings.set("pv", json)?,
            Json::Object(members) => members.iter().try_for_each(|(key, setting)| settings.set(key, setting))?,
            _ => return Err("a pva link holds a name or an object".into()),
        }
        if settings.pv.len() > MAX_NAME_BYTES {
            return Err(format!("a name has at most {MAX_NAME_BYTES} bytes"));
        }
        Ok(settings)
    }

    fn set(&mut self, key: &str, setting: &Json) -> Result<(), String> {
        let refusal = || format!("a pva link cannot have this `{key}`");
        let word = match setting {
            Json::String(text) => Some(str::from_utf8(text).map_err(|_| refusal())?),
            _ => None,
        };
        match (key, setting, word) {
            ("pv", _, Some(name)) => name.clone_into(&mut self.pv),
            ("field", _, Some(path)) => path.clone_into(&mut self.field),
            ("Q", Json::Integer(size), _) => self.queue_size = (*size).clamp(2, 1024) as u32,
            ("monorder", Json::Integer(order), _) => self.order = *order,
            ("proc", Json::Null, _) | ("proc", _, Some("" | "none")) => self.process = None,
            ("proc", Json::Bool(true), _) | ("proc", _, Some("PP")) => self.process = Some(Process::Pp),
            ("proc", Json::Bool(false), _) | ("proc", _, Some("NPP")) => self.process = Some(Process::Npp),
            ("proc", _, Some("CP")) => self.process = Some(Process::Cp),
            ("proc", _, Some("CPP")) => self.process = Some(Process::Cpp),
            ("sevr", Json::Null | Json::Bool(false), _) | ("sevr", _, Some("NMS")) => self.passes = None,
            ("sevr", Json::Bool(true), _) | ("sevr", _, Some("MS" | "MSS")) => self.passes = Some(Severity::Minor),
            ("sevr", _, Some("MSI")) => self.passes = Some(Severity::Invalid),
            ("local", Json::Null, _) => self.is_local = false,
            ("local", Json::Bool(is_on), _) => self.is_local = *is_on,
            ("pipeline", Json::Bool(is_on), _) => self.pipelines = *is_on,
            ("time", Json::Bool(is_on), _) => self.copies_time = *is_on,
            ("retry", Json::Bool(is_on), _) => self.retries = *is_on,
            ("defer", Json::Bool(is_on), _) => self.is_deferred = *is_on,
            ("atomic", Json::Bool(is_on), _) => self.is_atomic = *is_on,
            // As in PVXS, every update processes a CP link's record, whether its own field changed or not.
            ("always", Json::Bool(_), _) => {}
            _ => return Err(refusal()),
        }
        Ok(())
    }
}
