//! The JSON link types `calc`, `state` and `pva`. A `const` link is a constant like any other.

use std::sync::Arc;

use rtioc_syntax::calc::{Program, VARIABLES, Variables};
use rtioc_syntax::json::Json;

use super::support::NO_PVA;
use super::{LinkFault, LinkRequest, LinkSupport, TakeValues};
use crate::channel::Stamp;
use crate::convert::{self, DEFAULT_PRECISION};
use crate::kind::Direction;
use crate::menus::{FieldType, Severity, Status};
use crate::metadata::Metadata;
use crate::process::Cycle;
use crate::states::{self, State};
use crate::store::Field;
use crate::value::{ShortText, Values};

/// The link that `json` describes, unless it is a constant.
pub(super) fn open(json: &Json, request: LinkRequest<'_>) -> Result<Option<Arc<dyn LinkSupport>>, String> {
    let Json::Object(members) = json else { return Err("a JSON link is an object".into()) };
    let (kind, settings) = match members.as_slice() {
        [] => return Ok(None),
        [(kind, settings)] => (kind.as_str(), settings),
        _ => return Err("a JSON link has one key, which is its type".into()),
    };
    match (kind, settings) {
        ("const", Json::Null | Json::Object(_)) => Err("a const link holds a number, a string or an array".into()),
        ("const", _) => Ok(None),
        ("state", Json::String(name)) => Ok(Some(Arc::new(StateLink::new(&String::from_utf8_lossy(name))?))),
        ("state", _) => Err("a state link holds the state's name".into()),
        ("calc", Json::Object(settings)) => Ok(Some(Arc::new(CalcLink::new(settings, request)?))),
        ("calc", _) => Err("a calc link holds an object".into()),
        ("pva", _) => request.db.link_provider.as_ref().ok_or(NO_PVA)?.open_pva(settings, request).map(Some),
        _ => Err(format!("the link type `{kind}` is not supported; the types are const, calc, state and pva")),
    }
}

struct StateLink {
    state: &'static State,
    is_inverted: bool,
}

impl StateLink {
    fn new(name: &str) -> Result<Self, String> {
        let plain = name.strip_prefix('!').filter(|plain| !plain.is_empty());
        Ok(Self { state: states::create(plain.unwrap_or(name))?, is_inverted: plain.is_some() })
    }
}

impl LinkSupport for StateLink {
    fn read(&self, _: &mut Cycle, _: FieldType, take: &mut TakeValues<'_>) -> Result<Stamp, LinkFault> {
        take(Values::Short(&[(self.state.get() != self.is_inverted).into()]), 0)?;
        Ok(Stamp::default())
    }

    fn write(&self, _: &mut Cycle, values: Values<'_>, _: bool) -> Result<bool, LinkFault> {
        let is_set = match values {
            _ if values.is_empty() => return Ok(false),
            Values::String(texts) => !matches!(texts[0].as_bytes(), b"" | b"0"),
            numbers => convert::first::<f64>(numbers, 0)? != 0.0,
        };
        self.state.set(is_set != self.is_inverted);
        Ok(false)
    }

    fn shape(&self) -> Option<(FieldType, usize)> {
        Some((FieldType::Short, 1))
    }
}

#[derive(Default)]
struct CalcLink {
    expression: Option<Program>,
    major: Option<Program>,
    minor: Option<Program>,
    /// The arguments that are links, by position.
    sources: Vec<(usize, Arc<dyn LinkSupport>)>,
    /// The argument whose time stamp is the link's.
    time_source: Option<usize>,
    out: Option<Arc<dyn LinkSupport>>,
    metadata: Metadata,
    arguments: [Field<f64>; VARIABLES],
    value: Field<f64>,
}

impl CalcLink {
    fn new(settings: &[(String, Json)], request: LinkRequest<'_>) -> Result<Self, String> {
        let direction = request.direction;
        let mut link = Self { metadata: Metadata { precision: 15, ..Metadata::default() }, ..Self::default() };
        let compile =
            |text| Program::new(text).map(Some).map_err(|error| format!("bad expression in a calc link: {error}"));
        for (key, setting) in settings {
            match (key.as_str(), setting) {
                ("expr", Json::String(text)) => link.expression = compile(text)?,
                ("major", Json::String(text)) => link.major = compile(text)?,
                ("minor", Json::String(text)) => link.minor = compile(text)?,
                ("units", Json::String(text)) => link.metadata.units = ShortText::new(text),
                ("prec", Json::Integer(digits)) => link.metadata.precision = (*digits).clamp(0, 17) as i16,
                ("time", Json::String(name)) if let [letter @ b'A'..=b'U'] = name.to_ascii_uppercase()[..] => {
                    link.time_source = Some(usize::from(letter - b'A'));
                }
                ("out", out) if direction == Direction::Out => link.out = open(out, request)?,
                ("args", Json::Array(arguments)) => link.add_arguments(arguments, request)?,
                ("args", only) => link.add_arguments(std::slice::from_ref(only), request)?,
                _ => return Err(format!("a calc link cannot have this `{key}`")),
            }
        }
        match direction {
            Direction::In if link.expression.is_none() => Err("a calc link for input needs `expr`".into()),
            Direction::Out if link.out.is_none() => Err("a calc link for output needs `out`".into()),
            Direction::Forward => Err("a calc link cannot be a forward link".into()),
            _ => Ok(link),
        }
    }

    fn add_arguments(&mut self, arguments: &[Json], request: LinkRequest<'_>) -> Result<(), String> {
        if arguments.len() > VARIABLES {
            return Err(format!("a calc link has at most {VARIABLES} `args`"));
        }
        arguments.iter().enumerate().try_for_each(|(index, argument)| self.add_argument(index, argument, request))
    }

    fn add_argument(&mut self, index: usize, argument: &Json, request: LinkRequest<'_>) -> Result<(), String> {
        let constant = match argument {
            Json::Object(members) => match open(argument, LinkRequest { direction: Direction::In, ..request })? {
                Some(source) => {
                    self.sources.push((index, source));
                    return Ok(());
                }
                None => members.first().map_or(argument, |member| &member.1),
            },
            number => number,
        };
        let value =
            super::constant::element_of(constant).and_then(|element| convert::first(element.as_values(), 0).ok());
        self.arguments[index].set(value.ok_or("an argument of a calc link is a number or a link")?);
        Ok(())
    }

    fn inner_links(&self) -> impl Iterator<Item = &Arc<dyn LinkSupport>> {
        self.sources.iter().map(|(_, source)| source).chain(&self.out)
    }

    fn time_link(&self) -> Option<&dyn LinkSupport> {
        self.sources.iter().find(|(index, _)| Some(*index) == self.time_source).map(|(_, source)| &**source)
    }

    /// Reads the arguments, computes the value from `self.value`, and raises the link's own alarms.
    fn evaluate(&self, cycle: &mut Cycle) -> Result<f64, LinkFault> {
        for (index, source) in &self.sources {
            let mut take =
                |values: Values<'_>, _| convert::first(values, 0).map(|value| self.arguments[*index].set(value));
            source.read(cycle, FieldType::Double, &mut take)?;
        }
        let run = |program: &Option<Program>| program.as_ref().and_then(|program| program.run(&mut &*self));
        run(&self.expression).inspect(|&value| self.value.set(value));
        if run(&self.major).is_some_and(|result| result != 0.0) {
            cycle.raise_with(Status::Link, Severity::Major, Some(literal!("post_major error")));
        } else if run(&self.minor).is_some_and(|result| result != 0.0) {
            cycle.raise_with(Status::Link, Severity::Minor, Some(literal!("post_minor error")));
        }
        Ok(self.value.get())
    }
}

impl LinkSupport for CalcLink {
    fn read(&self, cycle: &mut Cycle, _: FieldType, take: &mut TakeValues<'_>) -> Result<Stamp, LinkFault> {
        take(Values::Double(&[self.evaluate(cycle)?]), DEFAULT_PRECISION)?;
        Ok(Stamp::default())
    }

    fn write(&self, cycle: &mut Cycle, values: Values<'_>, _: bool) -> Result<bool, LinkFault> {
        self.value.set(convert::first(values, 0)?);
        let result = self.evaluate(cycle)?;
        self.out.as_ref().ok_or(LinkFault)?.write(cycle, Values::Double(&[result]), false)
    }

    fn shape(&self) -> Option<(FieldType, usize)> {
        Some((FieldType::Double, 1))
    }

    fn time(&self) -> Option<crate::time::TimeStamp> {
        self.time_link()?.time()
    }

    fn tag(&self) -> Option<u64> {
        self.time_link()?.tag()
    }

    fn metadata(&self) -> Option<Metadata> {
        Some(self.metadata)
    }

    fn installed(self: Arc<Self>) {
        self.inner_links().cloned().for_each(LinkSupport::installed);
    }

    fn close(&self) {
        self.inner_links().for_each(|link| link.close());
    }
}

impl Variables for &CalcLink {
    fn get(&self, index: usize) -> f64 {
        self.arguments[index].get()
    }

    fn set(&mut self, index: usize, value: f64) {
        self.arguments[index].set(value);
    }

    fn val(&self) -> f64 {
        self.value.get()
    }
}
