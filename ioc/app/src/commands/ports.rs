//! asyn's commands that name ports and set them up.

use rtioc_drivers::ports::{Endpoint, Port, Settings, Terminator, Vxi11Settings};
use rtioc_syntax::{escape, suggest};

use crate::shell::Kind::{Integer, Real, Text};
use crate::shell::{Args, Command, Failure, Outcome, Parameter, Shell};

pub const PORT: Parameter = Parameter::required("port", Text, "the port's name");
pub const ADDRESS: Parameter = Parameter::required("addr", Integer, "the device's address, on a bus that has several");
const PRIORITY: Parameter = Parameter::optional("priority", Integer, "no effect: one thread serves every port");
const NO_AUTO_CONNECT: Parameter = Parameter::optional("noAutoConnect", Integer, "1 connects only on request");
const NO_TERMINATORS: Parameter = Parameter::optional("noProcessEos", Integer, "1 takes no terminators");
const KEY: Parameter = Parameter::required("key", Text, "the option, such as baud");
const TERMINATOR: Parameter = Parameter::required("eos", Text, "up to two bytes, with backslash escapes");

pub const COMMANDS: &[Command] = &[
    Command::new(
        "drvAsynSerialPortConfigure",
        "Names a serial line.",
        &[PORT, Parameter::required("tty", Text, "its path"), PRIORITY, NO_AUTO_CONNECT, NO_TERMINATORS],
        |shell, args| add(shell, args, 3, Endpoint::serial(args.text(1))?),
    )
    .offline(),
    Command::new(
        "drvAsynIPPortConfigure",
        "Names a socket.",
        &[
            PORT,
            Parameter::required("host", Text, "host:port[:localPort] [protocol], or unix://path"),
            PRIORITY,
            NO_AUTO_CONNECT,
            NO_TERMINATORS,
        ],
        |shell, args| add(shell, args, 3, Endpoint::socket(args.text(1))?),
    )
    .offline(),
    Command::new(
        "prologixGPIBConfigure",
        "Names a Prologix adapter.",
        &[PORT, Parameter::required("host", Text, "host[:port], or the path of a tty"), PRIORITY, NO_AUTO_CONNECT],
        |shell, args| add(shell, args, 3, Endpoint::prologix(args.text(1))?),
    )
    .offline(),
    Command::new(
        "vxi11Configure",
        "Names a VXI-11 gateway or instrument.",
        &[
            PORT,
            Parameter::required("host", Text, "host[:port of its port mapper]"),
            Parameter::required("flags", Integer, "1 recovers with IFC, 2 locks devices, 4 ignores SRQ"),
            Parameter::required("timeout", Real, "for making links, in seconds"),
            Parameter::required("name", Text, "such as gpib0 or inst0"),
            PRIORITY,
            NO_AUTO_CONNECT,
        ],
        add_vxi11,
    )
    .offline(),
    Command::new("asynOctetGetInputEos", "Shows what ends a reply.", &[PORT, ADDRESS], |shell, args| {
        show_terminator(shell, args, |settings| settings.input_terminator)
    }),
    Command::new("asynOctetGetOutputEos", "Shows what ends a query.", &[PORT, ADDRESS], |shell, args| {
        show_terminator(shell, args, |settings| settings.output_terminator)
    }),
    Command::new(
        "asynSetOption",
        "Sets an option of a port.",
        &[PORT, ADDRESS, KEY, Parameter::required("value", Text, "its value")],
        |shell, args| Ok(find(shell, args.text(0))?.set_option(args.text(2), args.text(3))?),
    )
    .offline(),
    Command::new("asynShowOption", "Shows an option of a port.", &[PORT, ADDRESS, KEY], |shell, args| {
        let value = find(shell, args.text(0))?.option(args.text(2))?;
        Ok(writeln!(shell.out, "{}={value}", args.text(2))?)
    }),
    Command::new("asynOctetSetInputEos", "Sets what ends a reply.", &[PORT, ADDRESS, TERMINATOR], |shell, args| {
        set_terminator(shell, args, |settings| &mut settings.input_terminator)
    })
    .offline(),
    Command::new("asynOctetSetOutputEos", "Sets what ends a query.", &[PORT, ADDRESS, TERMINATOR], |shell, args| {
        set_terminator(shell, args, |settings| &mut settings.output_terminator)
    })
    .offline(),
];

/// `switches` is the place of noAutoConnect, which noProcessEos may follow.
fn add(shell: &Shell, args: &Args<'_>, switches: usize, endpoint: Endpoint) -> Outcome {
    let has_terminators = matches!(endpoint.kind(), "prologix" | "vxi11") || args.integer::<i64>(switches + 1)? == 0;
    let settings =
        Settings { has_terminators, auto_connect: args.integer::<i64>(switches)? == 0, ..Settings::default() };
    shell.ioc.follow_priority_switch();
    Ok(shell.ioc.ports.add(args.text(0), endpoint, settings).map(drop)?)
}

pub fn find(shell: &Shell, name: &str) -> Result<&'static Port, Failure> {
    let ports = shell.ioc.ports;
    ports.find(name).ok_or_else(|| {
        let hint = suggest::did_you_mean(name, ports.all().into_iter().map(Port::name));
        format!("there is no port `{name}`{}", hint.map(|hint| format!("; {hint}")).unwrap_or_default()).into()
    })
}

fn set_terminator(shell: &Shell, args: &Args<'_>, which: fn(&mut Settings) -> &mut Terminator) -> Outcome {
    let bytes = escape::unescape(args.text(2).as_bytes());
    Ok(find(shell, args.text(0))?.set_terminator(args.integer(1)?, which, &bytes)?)
}

fn show_terminator(shell: &mut Shell, args: &Args<'_>, which: fn(Settings) -> Terminator) -> Outcome {
    let terminator = which(find(shell, args.text(0))?.settings_at(args.integer(1)?));
    Ok(writeln!(shell.out, "\"{}\"", escape::escape(terminator.as_bytes()))?)
}

fn add_vxi11(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let flags: u8 = args.integer(2)?;
    let seconds = if args.real(3) > 0.0 { args.real(3).min(3600.0) } else { 4.0 };
    let settings = Vxi11Settings {
        name: args.text(4).to_owned(),
        timeout: std::time::Duration::from_secs_f64(seconds),
        recovers_with_ifc: flags & 1 != 0,
        locks_devices: flags & 2 != 0,
        watches_srq: flags & 4 == 0,
    };
    add(shell, args, 6, Endpoint::vxi11(args.text(1), settings)?)
}
