//! asyn's commands that watch and steer a port.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rtioc_drivers::ports::{Port, Trace, TraceFile};
use rtioc_syntax::number::{self, Radix};

use super::ports::{ADDRESS, PORT, find};
use crate::reports;
use crate::shell::Kind::{Integer, Real, Text, Words};
use crate::shell::{Args, Command, Failure, Outcome, Parameter, Shell};

const MASK: &[Parameter] = &[PORT, ADDRESS, Parameter::required("mask", Text, "a number, or names joined by +")];
const SWITCH: &[Parameter] = &[PORT, ADDRESS, Parameter::required("yesNo", Integer, "1 or 0")];
const ANY: &[Parameter] = &[Parameter::optional("arguments", Words, "not used")];

pub const COMMANDS: &[Command] = &[
    Command::new(
        "asynReport",
        "Shows ports, with their counters; from level 1, with their round trips.",
        &[
            Parameter::optional("level", Integer, "how much to show"),
            Parameter::optional("port", Text, "only this one"),
        ],
        |shell, args| {
            let rows: Vec<_> = chosen(shell, args.text(1))?.into_iter().map(reports::ports::row).collect();
            Ok(write!(shell.out, "{}", reports::ports::draw(&rows, args.integer::<i64>(0)? > 0))?)
        },
    ),
    Command::new("asynSetTraceMask", "Sets what a port traces.", MASK, |shell, args| {
        set_mask(shell, args, Trace::KINDS, |trace| &trace.mask)
    })
    .offline(),
    Command::new("asynSetTraceIOMask", "Sets how a trace shows bytes.", MASK, |shell, args| {
        set_mask(shell, args, Trace::FORMATS, |trace| &trace.io_mask)
    })
    .offline(),
    Command::new("asynSetTraceInfoMask", "Sets what begins a line of a trace.", MASK, |shell, args| {
        set_mask(shell, args, Trace::DETAILS, |trace| &trace.info_mask)
    })
    .offline(),
    Command::new(
        "asynSetTraceIOTruncateSize",
        "Sets how much of a transfer a trace shows.",
        &[PORT, ADDRESS, Parameter::required("size", Integer, "in bytes")],
        |shell, args| set_mask(shell, args, &[], |trace| &trace.truncation),
    )
    .offline(),
    Command::new(
        "asynSetTraceFile",
        "Appends a port's trace to a file.",
        &[PORT, ADDRESS, Parameter::optional("file", Text, "its name, stdout or stderr")],
        |shell, args| {
            let (ports, file) = (chosen(shell, args.text(0))?, TraceFile::open(args.text(2))?);
            ports.iter().for_each(|port| port.trace.redirect(file.clone()));
            Ok(())
        },
    ),
    Command::new("asynEnable", "Lets a port work, or makes every request fail.", SWITCH, |shell, args| {
        let is_on = args.integer::<i64>(2)? != 0;
        find(shell, args.text(0)).map(|port| port.configure(|settings| settings.is_enabled = is_on))
    })
    .offline(),
    Command::new("asynAutoConnect", "Sets whether a port connects by itself.", SWITCH, |shell, args| {
        let is_on = args.integer::<i64>(2)? != 0;
        find(shell, args.text(0)).map(|port| port.configure(|settings| settings.auto_connect = is_on))
    })
    .offline(),
    Command::new(
        "asynWaitConnect",
        "Waits until a port is connected.",
        &[PORT, Parameter::required("timeout", Real, "in seconds")],
        wait_for_connection,
    ),
    needless("asynSetAutoConnectTimeout"),
    needless("asynSetQueueLockPortTimeout"),
    needless("asynSetMinTimerPeriod"),
    refused("asynInterposeEosConfig", |_, _| {
        Err("asynInterposeEosConfig is not supported: a port has terminators unless its noProcessEos is 1, so remove this line and make that 0".into())
    }),
    refused("asynInterposeFlushConfig", |_, _| {
        Err("asynInterposeFlushConfig is not supported: input that waits is discarded before each query, but a port does not wait for more".into())
    }),
    refused("asynInterposeDelay", |_, _| {
        Err("asynInterposeDelay is not supported: a port cannot pause between bytes; a protocol can `wait` between outputs".into())
    }),
    refused("asynInterposeEcho", |_, _| {
        Err("asynInterposeEcho is not supported: a port does not wait for each byte's echo; a protocol can read it with `in`".into())
    }),
    refused("drvAsynIPServerPortConfigure", |_, _| {
        Err("drvAsynIPServerPortConfigure is not supported: ports make connections, and accept none".into())
    }),
];

const fn refused(name: &'static str, refuse: fn(&mut Shell, &Args<'_>) -> Outcome) -> Command {
    Command::new(name, "Is not supported, and says why.", ANY, refuse).offline()
}

const fn needless(name: &'static str) -> Command {
    Command::new(name, "Is accepted and not needed: no thread waits for a port.", ANY, |_, _| Ok(()))
}

/// An empty name stands for every port.
fn chosen(shell: &Shell, name: &str) -> Result<Vec<&'static Port>, Failure> {
    Ok(if name.is_empty() { shell.ioc.ports.all() } else { vec![find(shell, name)?] })
}

fn set_mask(shell: &Shell, args: &Args<'_>, names: &[&str], which: fn(&Trace) -> &AtomicU32) -> Outcome {
    let mut mask = 0;
    for word in args.text(2).split(['+', '|']).map(|word| word.trim().to_ascii_lowercase()) {
        let prefixes = ["asyn_", "trace_", "traceio_", "traceinfo_"];
        let name = prefixes.iter().fold(word.as_str(), |name, prefix| name.trim_start_matches(prefix));
        let by_name = names.iter().position(|known| *known == name).map(|bit| 1 << bit);
        let by_number = number::parse_u64(name.as_bytes(), Radix::Auto).ok().and_then(|bits| u32::try_from(bits).ok());
        let bits = by_name.or(by_number).or(matches!(name, "" | "nodata").then_some(0));
        mask |= bits.ok_or_else(|| format!("`{word}` is not {}", [&["a number"], names].concat().join(" or ")))?;
    }
    chosen(shell, args.text(0))?.iter().for_each(|port| which(&port.trace).store(mask, Relaxed));
    Ok(())
}

fn wait_for_connection(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let (port, start) = (find(shell, args.text(0))?, Instant::now());
    while !port.is_connected() {
        if start.elapsed().as_secs_f64() >= args.real(1) {
            return Err(format!("port {} is not connected: {}", port.name(), port.fault()).into());
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}
