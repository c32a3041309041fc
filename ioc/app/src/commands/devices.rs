//! Commands that name devices, and report on them.

use std::path::Path;

use rtioc_devices::Card;
use rtioc_drivers::ivshmem;

use super::show::one_line;
use crate::shell::Kind::{Integer, Text};
use crate::shell::{Args, Command, Failure, Outcome, Parameter, Shell, glob};

const DEVICE: Parameter = Parameter::required("device", Text, "the device's name");
const VECTOR: Parameter = Parameter::required("vector", Integer, "the vector, as a link's V names it");

pub const COMMANDS: &[Command] = &[
    Command::new(
        "ivshmemConfigure",
        "Names a card that speaks the protocol of QEMU's ivshmem-server.",
        &[DEVICE, Parameter::required("socket", Text, "where the card listens")],
        |shell, args| {
            let (name, socket) = (args.text(0), Path::new(args.text(1)));
            let connect = || ivshmem::connect(name, socket).map_err(|cause| cause.to_string());
            Ok(shell.ioc.with_builder(|_| shell.ioc.cards.add(name, connect))??)
        },
    ),
    Command::new(
        "irqPoll",
        "Makes a vector fire when a counter changes. Its thread spins, and needs a CPU of its own.",
        &[DEVICE, VECTOR, Parameter::required("offset", Integer, "where the 32-bit counter is")],
        |shell, args| {
            let (vector, offset) = (args.integer(1)?, args.integer(2)?);
            configure(shell, args, |card| card.device.poll(vector, offset).map_err(|cause| cause.to_string()))
        },
    ),
    Command::new(
        "irqStamp",
        "Has latencies count from the moment at which the card says that it interrupted.",
        &[DEVICE, VECTOR, Parameter::required("offset", Integer, "where the 64-bit CLOCK_MONOTONIC nanoseconds are")],
        |shell, args| {
            let (vector, offset) = (args.integer(1)?, args.integer(2)?);
            configure(shell, args, |card| card.set_stamp(vector, offset))
        },
    ),
    Command::new(
        "irqAck",
        "Has each interrupt acknowledged in the card, before its records are processed and its line is unmasked.",
        &[
            DEVICE,
            VECTOR,
            Parameter::required("offset", Integer, "where the 32-bit register to write is"),
            Parameter::required("bits", Integer, "what to write"),
            Parameter::optional("status", Integer, "where a 32-bit register is; only the bits set in it are written"),
        ],
        |shell, args| {
            let (vector, offset, bits) = (args.integer(1)?, args.integer(2)?, args.integer(3)?);
            let status = args.given(4).map(|_| args.integer(4)).transpose()?;
            configure(shell, args, |card| {
                card.device.acknowledge(vector, offset, bits, status).map_err(|cause| cause.to_string())
            })
        },
    ),
    Command::new(
        "dbior",
        "Reports on devices.",
        &[
            Parameter::optional("name", Text, "a device, a DTYP, or a pattern; all if left out"),
            Parameter::optional("level", Integer, "1 adds each record that has device support"),
        ],
        report,
    ),
    Command::new("dbhcr", "Lists the records that have hardware links.", &[], |shell, _| list_records(shell, "*")),
];

fn configure(shell: &Shell, args: &Args<'_>, work: impl FnOnce(&'static Card) -> Result<(), String>) -> Outcome {
    shell.ioc.with_builder(|_| work(shell.ioc.cards.find(args.text(0))?))?.map_err(Failure::from)
}

fn report(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let pattern = args.given(0).filter(|&name| name != "0").unwrap_or("*");
    for card in shell.ioc.cards.all().into_iter().filter(|card| glob::matches(pattern, card.device.name())) {
        let (name, size) = (card.device.name(), card.device.window().size());
        let state = card.device.fault().map_or("connected".to_owned(), |why| format!("disconnected: {why}"));
        writeln!(shell.out, "Device {name}: {size} bytes, {state}")?;
        for vector in card.vectors() {
            let (served, missed) = (vector.stats.execution.snapshot().count(), vector.stats.missed());
            writeln!(shell.out, "    {}: {served} interrupts timed, {missed} missed", vector.name())?;
        }
    }
    if args.integer::<i64>(1)? > 0 { list_records(shell, pattern) } else { Ok(()) }
}

fn list_records(shell: &mut Shell, pattern: &str) -> Outcome {
    let db = shell.ioc.database()?;
    for &record in db.records() {
        let Some(device) = record.device() else { continue };
        let support = db.channel_of(record, "DTYP").map(|channel| channel.to_text()).unwrap_or_default();
        let address = record.address();
        if glob::matches(pattern, &support) || glob::matches(&format!("@{pattern}:*"), &address) {
            let line = format!("{address:<32} {support:<16} {} {}", record.name(), device.report());
            writeln!(shell.out, "{}", one_line(line.trim_end()))?;
        }
    }
    Ok(())
}
