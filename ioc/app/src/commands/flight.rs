//! Commands of the latency lab: the flight recorders, and early wake-up.

use crate::shell::Kind::{Real, Text};
use crate::shell::{Args, Command, Failure, Outcome, Parameter, Shell, glob};

const MAX_MICROSECONDS: f64 = 60e6;

pub const COMMANDS: &[Command] = &[
    Command::new(
        "rtTraceOn",
        "Starts the real-time threads' flight recorders afresh. `iocctl trace` reads them.",
        &[Parameter::optional("limit", Real, "in microseconds; a scan that ends later counts as a miss too")],
        |shell, args| {
            let limit_ns = Some(nanoseconds(args, 0)?).filter(|&ns| ns > 0);
            shell.ioc.database().map(|db| db.start_tracing(limit_ns))
        },
    ),
    Command::new("rtTraceOff", "Stops the flight recorders, which keep what they have.", &[], |shell, _| {
        shell.ioc.database().map(|db| db.stop_tracing())
    }),
    Command::new(
        "rtEarlyWake",
        "Has threads wake before each deadline or periodic interrupt, and spin until it comes.",
        &[
            Parameter::required("thread", Text, "the name of a scan or irq thread, or a pattern"),
            Parameter::required("lead", Real, "how many microseconds before; 0 is off"),
        ],
        wake_early,
    ),
];

fn wake_early(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let (db, pattern, lead_ns) = (shell.ioc.database()?, args.text(0), nanoseconds(args, 1)?);
    let periods = db.thread_stats().iter().zip(db.period_seconds());
    let scans = periods.map(|(stats, seconds)| (stats.name.as_str(), &stats.lead, Some(seconds)));
    let interrupts = shell.ioc.cards.vectors().into_iter().map(|vector| (vector.name(), &vector.lead, None));
    let threads: Vec<_> = scans.chain(interrupts).filter(|(name, ..)| glob::matches(pattern, name)).collect();
    if threads.is_empty() {
        return Err(format!("no scan or irq thread matches `{pattern}`").into());
    }
    let is_too_short = |seconds: f64| lead_ns > (seconds * 1e9).round() as u64 / 2;
    if let Some((name, ..)) = threads.iter().find(|(.., period)| period.is_some_and(is_too_short)) {
        return Err(format!("the lead of {name} may be at most half its period, so that its CPU is not starved").into());
    }
    threads.iter().for_each(|(_, lead, _)| lead.set(lead_ns));
    Ok(())
}

fn nanoseconds(args: &Args<'_>, index: usize) -> Result<u64, Failure> {
    match args.real(index) {
        microseconds @ 0.0..=MAX_MICROSECONDS => Ok((microseconds * 1e3).ceil() as u64),
        _ => Err(format!("`{}` microseconds is not between 0 and a minute", args.text(index)).into()),
    }
}
