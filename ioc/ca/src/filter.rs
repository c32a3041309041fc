//! Channel filters: what may follow a field's name, as in `wave.[0:9]` or `temp.{dbnd:{abs:0.5}}`.

mod gate;
mod pace;
mod shape;

pub use gate::Gate;
pub use pace::Pace;
pub use shape::Shape;

use rtioc_db::Channel;
use rtioc_syntax::json::{self, Json};

/// The most filters in one name.
const MAX_FILTERS: usize = 8;

/// The filters of one name. Each subscription has its own copy of the gates and the pace.
#[derive(Default)]
pub struct Filters {
    /// These decide which events pass, in the order written.
    pub gates: Vec<Gate>,
    /// This then decides when.
    pub pace: Option<Pace>,
    /// These change the value, in the order written.
    pub shapes: Vec<Shape>,
}

impl Filters {
    /// Reads `[RANGE]`, `{JSON}` or the one and then the other.
    pub fn parse(mut text: &str, channel: Channel) -> Result<Self, String> {
        let mut filters = Self::default();
        if let Some(bracketed) = text.strip_prefix('[') {
            let (range, rest) = bracketed.split_once(']').ok_or("the range has no `]`")?;
            filters.shapes.push(Shape::shorthand(range)?);
            text = rest;
        }
        if text.is_empty() {
            return Ok(filters);
        }
        let Json::Object(members) = json::parse(text).map_err(|error| error.to_string())? else {
            return Err("filters are a JSON object".into());
        };
        if members.len() > MAX_FILTERS {
            return Err(format!("a name has at most {MAX_FILTERS} filters"));
        }
        for (name, options) in members {
            filters.add(&name, options, channel).map_err(|cause| format!("filter `{name}`: {cause}"))?;
        }
        Ok(filters)
    }

    fn add(&mut self, name: &str, options: Json, channel: Channel) -> Result<(), String> {
        let Json::Object(members) = options else { return Err("its options are a JSON object".into()) };
        let mut options = Options(members);
        match name {
            "arr" => self.shapes.push(Shape::range(&mut options)?),
            "ts" => self.shapes.push(Shape::time(&mut options)?),
            "dbnd" => self.gates.push(Gate::deadband(&mut options)?),
            "dec" => self.gates.push(Gate::decimate(&mut options)?),
            "sync" => self.gates.push(Gate::sync(&mut options, channel)?),
            "utag" => self.gates.push(Gate::tag(&mut options)?),
            "rate" => self.pace = Some(Pace::new(&mut options)?),
            _ => return Err("there is no such filter".into()),
        }
        options.0.first().map_or(Ok(()), |(key, _)| Err(format!("it does not take `{key}` here")))
    }
}

/// The options of one filter that have not been taken yet.
pub struct Options(Vec<(String, Json)>);

impl Options {
    fn number(&mut self, key: &str) -> Result<Option<f64>, String> {
        let number = |json| match json {
            Json::Integer(whole) => Some(whole as f64),
            Json::Real(real) => Some(real),
            Json::String(text) => rtioc_syntax::number::parse_f64(&text).ok(),
            _ => None,
        };
        self.take(key, "a number", |json| number(json).filter(|number| !number.is_nan()))
    }

    fn integer(&mut self, key: &str) -> Result<Option<i64>, String> {
        self.take(key, "a whole number", |json| match json {
            Json::Integer(whole) => Some(whole),
            Json::Real(real) if real.fract() == 0.0 => Some(real as i64),
            Json::String(text) => str::from_utf8(&text).ok()?.parse().ok(),
            _ => None,
        })
    }

    fn text(&mut self, key: &str) -> Result<Option<String>, String> {
        self.take(key, "a string", |json| if let Json::String(text) = json { text.try_into().ok() } else { None })
    }

    fn choice<T: Copy>(&mut self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let Some(word) = self.text(key)? else { return Ok(None) };
        let found = choices.iter().find(|(name, _)| *name == word);
        found.map(|&(_, choice)| Some(choice)).ok_or_else(|| format!("`{key}` cannot be {word:?}"))
    }

    fn take<T>(&mut self, key: &str, what: &str, read: impl Fn(Json) -> Option<T>) -> Result<Option<T>, String> {
        let Some(at) = self.0.iter().position(|(name, _)| name == key) else { return Ok(None) };
        read(self.0.remove(at).1).map(Some).ok_or_else(|| format!("`{key}` must be {what}"))
    }
}
