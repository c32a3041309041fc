//! `@file protocol(arguments) port address`, and finding the file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use rtioc_db::{Address, LinkText};
use rtioc_drivers::ports::{Port, Ports};
use rtioc_stream::{Call, ProtocolFile};
use rtioc_syntax::number::{self, Radix};
use rtioc_syntax::{Diagnostic, environment, suggest};

const FORMS: &str = "a stream link has the form `@file protocol port [address]` or `#Ln An @file protocol`";

pub struct Link {
    pub file: String,
    pub call: Call,
    pub port: &'static Port,
    /// -1 if none is given.
    pub address: i32,
}

/// The files that have been read, by the names that links give them.
#[derive(Default)]
pub struct Files(BTreeMap<String, Result<ProtocolFile, Diagnostic>>);

/// The errors of a protocol file, as far as they show without any record.
pub fn check_file(path: &str) -> Vec<Diagnostic> {
    ProtocolFile::read(Path::new(path)).map_or_else(|error| vec![error], |file| file.check())
}

impl Link {
    pub fn parse(link: LinkText<'_>, ports: &Ports) -> Result<Self, String> {
        let (text, bus) = match link {
            LinkText::Hardware(Address::Inst(text)) => (text, None),
            LinkText::Hardware(Address::Gpib { link, address, parm }) => (parm, Some((format!("L{link}"), address))),
            _ => return Err(FORMS.to_owned()),
        };
        let (file, rest) = text.trim().split_once(char::is_whitespace).ok_or(FORMS)?;
        let (call, rest) = Call::parse(rest)?;
        // Any words after the address are for the port's driver, and none of ours takes any.
        let mut words = rest.split_whitespace();
        let (name, address) = match (bus, words.next()) {
            (Some(bus), None) => bus,
            (None, Some(name)) => {
                let address = words.next().and_then(|word| number::parse_i64(word.as_bytes(), Radix::Auto).ok());
                (name.to_owned(), address.unwrap_or(-1).try_into().map_err(|_| "the address is out of range")?)
            }
            _ => return Err(FORMS.to_owned()),
        };
        let port = ports.find(&name).ok_or_else(|| {
            let hint = suggest::did_you_mean(&name, ports.all().into_iter().map(|port| port.name()));
            format!("there is no port `{name}`{}", hint.map(|hint| format!("; {hint}")).unwrap_or_default())
        })?;
        Ok(Self { file: file.to_owned(), call, port, address })
    }
}

impl Files {
    pub fn get(&mut self, name: &str) -> Result<&ProtocolFile, Diagnostic> {
        self.0.entry(name.to_owned()).or_insert_with(|| ProtocolFile::read(&find(name)?)).as_ref().map_err(Clone::clone)
    }
}

fn find(name: &str) -> Result<PathBuf, Diagnostic> {
    let folders = environment::get("STREAM_PROTOCOL_PATH").unwrap_or_else(|| ".".to_owned());
    let within = |folder| Path::new(if folder == "." { "" } else { folder }).join(name);
    (folders.split([':', ';']).map(within).find(|path| path.exists()))
        .ok_or_else(|| Diagnostic::error(format!("there is no `{name}` in STREAM_PROTOCOL_PATH, which is `{folders}`")))
}
