//! Commands that start and stop scanning, and report on threads.

use rtioc_rt::alloc_guard::realtime_allocations;

use crate::reports;
use crate::shell::Kind::{Integer, Text};
use crate::shell::{Args, Command, Failure, Outcome, Parameter, Shell};
use crate::timing::pvs;

pub const COMMANDS: &[Command] = &[
    Command::new("iocInit", "Starts the IOC: iocBuild, then iocRun.", &[], |shell, args| {
        build(shell, args)?;
        if shell.ioc.is_offline() { Ok(()) } else { run(shell, args) }
    })
    .offline(),
    Command::new("iocBuild", "Initialises the records and starts the threads, but scans nothing.", &[], build)
        .offline(),
    Command::new("iocRun", "Starts or resumes scanning.", &[], run),
    Command::new("iocPause", "Stops periods, events and interrupts from processing records.", &[], |shell, _| {
        shell.ioc.pause()?;
        Ok(writeln!(shell.out, "iocPause: IOC suspended")?)
    }),
    Command::new(
        "epicsThreadShowAll",
        "Lists the threads, with the policy, priority and CPUs that the kernel reports.",
        &[Parameter::optional("level", Integer, "not used")],
        |shell, _| Ok(shell.out.write_all(reports::thread_table(&reports::threads()).as_bytes())?),
    ),
    Command::new(
        "rtStatsPrefix",
        "Has iocInit make the latency PVs, PREFIX:rt:THREAD:...",
        &[Parameter::required("prefix", Text, "how their names begin")],
        |shell, args| {
            pvs::check_prefix(args.text(0))?;
            shell.ioc.with_builder(|_| shell.ioc.set_stats_prefix(args.text(0)))?
        },
    )
    .offline(),
    Command::new(
        "rtHealthPrefix",
        "Has iocInit make health PVs with iocStats' names, such as PREFIX:HEARTBEAT.",
        &[Parameter::required("prefix", Text, "how their names begin")],
        |shell, args| {
            pvs::check_prefix(args.text(0))?;
            let taken = shell.ioc.with_builder(|_| shell.ioc.health_prefix.set(args.text(0).to_owned()))?;
            taken.map_err(|_| "the health PVs have a prefix already".into())
        },
    )
    .offline(),
    Command::new(
        "rtAllocationsShow",
        "Prints how often real-time threads have allocated or freed memory, which should be never.",
        &[],
        |shell, _| Ok(writeln!(shell.out, "{} allocations on real-time threads", realtime_allocations())?),
    ),
];

fn build(shell: &mut Shell, _: &Args<'_>) -> Outcome {
    let ioc = shell.ioc;
    ioc.with_builder(|_| ()).map_err(|_| "the IOC is initialised already")?;
    // A check goes on, so that one run names every fault.
    let loaded = if ioc.is_offline() { Ok(()) } else { ioc.refuse_if_half_loaded() };
    match loaded.map_err(|refusal| vec![refusal]).and_then(|()| ioc.build()) {
        Ok(warnings) => shell.report_all(&warnings),
        Err(errors) if ioc.is_offline() => shell.report_all(&errors),
        Err(errors) => shell.report_all(&errors).map_err(|_| Failure::Fatal),
    }
}

fn run(shell: &mut Shell, _: &Args<'_>) -> Outcome {
    shell.ioc.run()?;
    // Scripts wait for this line, in Base's words. A console that has gone does not undo the start.
    let _ = writeln!(shell.out, "iocRun: All initialization complete");
    Ok(())
}
