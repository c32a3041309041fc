//! The fields of an asyn record that mirror its port. Not for real-time threads.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rtioc_db::{Channel, Database, FieldType, OwnedValues, PutData, Record, ShortText};
use rtioc_drivers::ports::{Port, Settings, Terminator, Trace, TraceFile};
use rtioc_syntax::escape;

#[derive(Clone, Copy)]
enum Knob {
    /// An option whose values are a menu's choices from 1.
    Choice(&'static str, &'static str),
    Option(&'static str),
    Terminator(fn(&mut Settings) -> &mut Terminator),
    Switch(fn(&mut Settings) -> &mut bool),
    Mask(Pick),
    Bit(Pick, u32),
    File,
    Connection,
    Fact(fn(&Port) -> bool),
}

const BAUDS: &str = "300 600 1200 2400 4800 9600 19200 38400 57600 115200 230400 460800 576000 921600 1152000";
const KNOBS: &[(&str, Knob)] = &[
    ("BAUD", Knob::Choice("baud", BAUDS)),
    ("LBAUD", Knob::Option("baud")),
    ("PRTY", Knob::Choice("parity", "none even odd")),
    ("DBIT", Knob::Choice("bits", "5 6 7 8")),
    ("SBIT", Knob::Choice("stop", "1 2")),
    ("MCTL", Knob::Choice("clocal", "Y N")),
    ("FCTL", Knob::Choice("crtscts", "N Y")),
    ("IXON", Knob::Choice("ixon", "N Y")),
    ("IXOFF", Knob::Choice("ixoff", "N Y")),
    ("IXANY", Knob::Choice("ixany", "N Y")),
    ("DRTO", Knob::Choice("disconnectOnReadTimeout", "N Y")),
    ("HOSTINFO", Knob::Option("hostInfo")),
    ("IEOS", Knob::Terminator(|settings| &mut settings.input_terminator)),
    ("OEOS", Knob::Terminator(|settings| &mut settings.output_terminator)),
    ("AUCT", Knob::Switch(|settings| &mut settings.auto_connect)),
    ("ENBL", Knob::Switch(|settings| &mut settings.is_enabled)),
    ("TMSK", Knob::Mask(|trace| &trace.mask)),
    ("TIOM", Knob::Mask(|trace| &trace.io_mask)),
    ("TINM", Knob::Mask(|trace| &trace.info_mask)),
    ("TSIZ", Knob::Mask(|trace| &trace.truncation)),
    ("TFIL", Knob::File),
    ("CNCT", Knob::Connection),
    ("OCTETIV", Knob::Fact(|_| true)),
    ("OPTIONIV", Knob::Fact(|_| true)),
    ("GPIBIV", Knob::Fact(Port::is_polled)),
];
type Pick = fn(&Trace) -> &AtomicU32;
const BITS: [(&str, Pick, usize); 3] = [
    ("TB", |trace| &trace.mask, Trace::KINDS.len()),
    ("TIB", |trace| &trace.io_mask, Trace::FORMATS.len()),
    ("TINB", |trace| &trace.info_mask, Trace::DETAILS.len()),
];

pub struct Panel {
    db: &'static Database,
    knobs: Vec<(Channel, Knob)>,
    /// What each field held when it was last looked at. If it differs, someone has written it.
    shown: HashMap<&'static str, String>,
}

impl Panel {
    pub fn new(db: &'static Database, record: &'static Record) -> Self {
        let bits = BITS.into_iter().flat_map(|(name, mask, count)| {
            (0..count as u32).map(move |bit| (format!("{name}{bit}"), Knob::Bit(mask, bit)))
        });
        let all = KNOBS.iter().map(|&(name, knob)| (name.to_owned(), knob)).chain(bits);
        let knobs = all.map(|(name, knob)| (db.channel_of(record, &name).expect("dbd/ declares it"), knob)).collect();
        Self { db, knobs, shown: HashMap::new() }
    }

    /// Gives the port what was written, shows what it then has, and returns the last refusal.
    pub fn follow(&mut self, port: &Port, address: i32) -> Result<(), String> {
        let mut outcome = Ok(());
        for (channel, knob) in &self.knobs {
            let value = read(channel);
            if self.shown.insert(channel.field().name, value.clone()).is_some_and(|old| old != value) {
                outcome = knob.set(port, address, &value).and(outcome);
            }
        }
        for (channel, knob) in &self.knobs {
            let (name, value) = (channel.field().name, knob.get(port, address));
            let (value, data) = if channel.field_type() == FieldType::String {
                let text = ShortText::new(value.as_bytes());
                (text.to_string(), PutData::Text(text.as_bytes().into()))
            } else {
                let number = value.parse().unwrap_or(0);
                (number.to_string(), PutData::Values(OwnedValues::Long(vec![number])))
            };
            if self.shown[name] != value && self.shown[name] == read(channel) && self.db.put(*channel, &data).is_ok() {
                self.shown.insert(name, value);
            }
        }
        outcome
    }
}

impl Knob {
    fn get(self, port: &Port, address: i32) -> String {
        let (mut settings, flag) = (port.settings_at(address), |is_on| u8::from(is_on).to_string());
        match self {
            Self::Choice(key, choices) => {
                let value = port.option(key).unwrap_or_default();
                choices.split(' ').position(|choice| choice == value).map_or(0, |index| index + 1).to_string()
            }
            Self::Option(key) => port.option(key).unwrap_or_default(),
            Self::Terminator(which) => escape::escape(which(&mut settings).as_bytes()),
            Self::Switch(which) => flag(*which(&mut settings)),
            Self::Mask(which) => which(&port.trace).load(Relaxed).to_string(),
            Self::Bit(which, bit) => flag(which(&port.trace).load(Relaxed) >> bit & 1 != 0),
            Self::File => port.trace.file().map_or("<errlog>".to_owned(), |file| file.name().to_owned()),
            Self::Connection => flag(port.is_connected()),
            Self::Fact(holds) => flag(holds(port)),
        }
    }

    fn set(self, port: &Port, address: i32, value: &str) -> Result<(), String> {
        let number: u32 = value.parse().unwrap_or(0);
        match self {
            Self::Choice(key, choices) => {
                let choice = choices.split(' ').nth((number as usize).wrapping_sub(1));
                port.set_option(key, choice.ok_or("Unknown is no setting")?)?;
            }
            Self::Option(key) => port.set_option(key, value)?,
            Self::Terminator(which) => port.set_terminator(address, which, &escape::unescape(value.as_bytes()))?,
            Self::Switch(which) => port.configure(|settings| *which(settings) = number != 0),
            Self::Mask(which) => which(&port.trace).store(number, Relaxed),
            Self::Bit(which, bit) if number == 0 => _ = which(&port.trace).fetch_and(!(1 << bit), Relaxed),
            Self::Bit(which, bit) => _ = which(&port.trace).fetch_or(1 << bit, Relaxed),
            Self::File if value.contains('/') => return Err("TFIL takes a file in the IOC's folder".to_owned()),
            Self::File if !value.starts_with('<') && std::fs::exists(value).unwrap_or(true) => {
                return Err("TFIL takes only a new file".to_owned());
            }
            Self::File => port.trace.redirect(TraceFile::open(value)?),
            Self::Connection => port.set_connected(number != 0),
            Self::Fact(_) => {}
        }
        Ok(())
    }
}

fn read(channel: &Channel) -> String {
    match channel.field_type() {
        FieldType::String => channel.peek::<ShortText>().map(|text| text.to_string()),
        _ => channel.peek::<i32>().map(|number| number.to_string()),
    }
    .unwrap_or_default()
}
