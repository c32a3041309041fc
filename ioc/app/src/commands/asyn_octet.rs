//! asyn's commands that talk to a device from the shell.

use rtioc_syntax::escape;

use super::ports::{PORT, find};
use crate::shell::Kind::{Integer, Real, Text};
use crate::shell::{Args, Command, Outcome, Parameter, Shell};

const DEFAULT_SECONDS: f64 = 1.0;
const DEFAULT_REPLY_BYTES: usize = 160;

const NAME: Parameter = Parameter::required("name", Text, "what the asynOctet commands call the device");
const OUTPUT: Parameter = Parameter::required("output", Text, "the message, with backslash escapes");
const COUNT: Parameter = Parameter::optional("count", Integer, "the most bytes to read");

pub const COMMANDS: &[Command] = &[
    Command::new(
        "asynOctetConnect",
        "Names a device, for the shell to talk to.",
        &[
            NAME,
            PORT,
            Parameter::optional("addr", Integer, "the device's address, on a bus that has several"),
            Parameter::optional("timeout", Real, "in seconds; 1 by default"),
            Parameter::optional("size", Integer, "of the longest reply; 160 by default"),
            Parameter::optional("drvInfo", Text, "not used"),
        ],
        connect,
    )
    .offline(),
    Command::new("asynOctetDisconnect", "Forgets a device's name.", &[NAME], |shell, args| {
        Ok(shell.ioc.conversations.close(args.text(0))?)
    })
    .offline(),
    Command::new("asynOctetFlush", "Discards the input that waits.", &[NAME], |shell, args| {
        Ok(shell.ioc.conversations.flush(args.text(0))?)
    }),
    Command::new("asynOctetWrite", "Sends a message.", &[NAME, OUTPUT], |shell, args| {
        talk(shell, args.text(0), Some(args.text(1)), None)
    }),
    Command::new("asynOctetRead", "Reads a message.", &[NAME, COUNT], |shell, args| {
        talk(shell, args.text(0), None, Some(args.integer(1)?))
    }),
    Command::new(
        "asynOctetWriteRead",
        "Sends a message, and reads the reply.",
        &[NAME, OUTPUT, COUNT],
        |shell, args| talk(shell, args.text(0), Some(args.text(1)), Some(args.integer(2)?)),
    ),
];

fn connect(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let seconds = Some(args.real(3)).filter(|seconds| *seconds > 0.0).unwrap_or(DEFAULT_SECONDS);
    let room = Some(args.integer(4)?).filter(|room| *room > 0).unwrap_or(DEFAULT_REPLY_BYTES);
    Ok(shell.ioc.conversations.open(args.text(0), find(shell, args.text(1))?, args.integer(2)?, seconds, room)?)
}

fn talk(shell: &mut Shell, name: &str, output: Option<&str>, count: Option<usize>) -> Outcome {
    let output = output.map(|text| escape::unescape(text.as_bytes()));
    let reply = shell.ioc.conversations.talk(name, output.as_deref(), count)?;
    if count.is_some() {
        writeln!(shell.out, "eomReason {:#x}\n{}", reply.reasons, escape::escape(&reply.bytes))?;
    }
    Ok(())
}
