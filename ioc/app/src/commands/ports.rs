//! asyn's commands that name ports and set them up.

use rtioc_drivers::ports::{Endpoint, Port, Settings, Terminator};
use rtioc_syntax::{escape, suggest};

use crate::shell::Kind::{Integer, Text};
use crate::shell::{Args, Command, Failure, Outcome, Parameter, Shell};

const PORT: Parameter = Parameter::required("port", Text, "the port's name");
const ADDRESS: Parameter = Parameter::required("addr", Integer, "the device's address, on a bus that has several");
const PRIORITY: Parameter = Parameter::optional("priority", Integer, "no effect: one thread serves every port");
const NO_AUTO_CONNECT: Parameter = Parameter::optional("noAutoConnect", Integer, "1 connects only on request");
const NO_TERMINATORS: Parameter = Parameter::optional("noProcessEos", Integer, "no effect: it has none until set");
const KEY: Parameter = Parameter::required("key", Text, "the option, such as baud");
const TERMINATOR: Parameter = Parameter::required("eos", Text, "up to two bytes, with backslash escapes");

pub const COMMANDS: &[Command] = &[
    Command::new(
        "drvAsynSerialPortConfigure",
        "Names a serial line.",
        &[PORT, Parameter::required("tty", Text, "its path"), PRIORITY, NO_AUTO_CONNECT, NO_TERMINATORS],
        |shell, args| add(shell, args, Endpoint::serial(args.text(1))?),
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
        |shell, args| add(shell, args, Endpoint::socket(args.text(1))?),
    )
    .offline(),
    Command::new(
        "asynSetOption",
        "Sets an option of a port.",
        &[PORT, ADDRESS, KEY, Parameter::required("value", Text, "its value")],
        |shell, args| Ok(find(shell, args)?.set_option(args.text(2), args.text(3))?),
    )
    .offline(),
    Command::new("asynShowOption", "Shows an option of a port.", &[PORT, ADDRESS, KEY], |shell, args| {
        let value = find(shell, args)?.option(args.text(2))?;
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

fn add(shell: &Shell, args: &Args<'_>, endpoint: Endpoint) -> Outcome {
    let settings = Settings { auto_connect: args.integer::<i64>(3)? == 0, ..Settings::default() };
    Ok(shell.ioc.ports.add(args.text(0), endpoint, settings).map(drop)?)
}

fn find(shell: &Shell, args: &Args<'_>) -> Result<&'static Port, Failure> {
    let (ports, name) = (shell.ioc.ports, args.text(0));
    ports.find(name).ok_or_else(|| {
        let hint = suggest::did_you_mean(name, ports.all().into_iter().map(Port::name));
        format!("there is no port `{name}`{}", hint.map(|hint| format!("; {hint}")).unwrap_or_default()).into()
    })
}

fn set_terminator(shell: &Shell, args: &Args<'_>, which: fn(&mut Settings) -> &mut Terminator) -> Outcome {
    let terminator = Terminator::new(&escape::unescape(args.text(2).as_bytes())).ok_or("EOS has at most two bytes")?;
    find(shell, args)?.configure(|settings| *which(settings) = terminator);
    Ok(())
}
