//! MCoreUtils' commands, and those of safe outputs: how a loop runs, and what happens if it does not.

use rtioc_db::Delivery;
use rtioc_rt::memory;
use rtioc_rt::thread::{self, ThreadInfo};

use crate::placement::{self, Change};
use crate::reports;
use crate::safety::Output;
use crate::shell::Kind::{Integer, Text};
use crate::shell::{Args, Command, Failure, Outcome, Parameter, Shell, glob};

const RULE: Parameter = Parameter::required("name", Text, "the rule's name");
const THREAD: Parameter = Parameter::required("thread", Text, "the thread's name or id");
const POLICY: Parameter = Parameter::required("policy", Text, "other, fifo, rr, batch or idle; * leaves it");
const PRIORITY: Parameter = Parameter::required("priority", Text, "0 to 99, or a step such as +2; * leaves it");
const CPUS: Parameter = Parameter::required("cpus", Text, "such as \"0,3-5\"; * leaves them");
const LEVEL: Parameter = Parameter::optional("level", Integer, "not used");
const OUTPUTS: &[Parameter] = &[Parameter::optional("record", Text, "a name or a pattern; all if left out")];

pub const COMMANDS: &[Command] = &[
    Command::new(
        "mcoreThreadRuleAdd",
        "Adds a rule for the threads that start from now on.",
        &[RULE, POLICY, PRIORITY, CPUS, Parameter::required("pattern", Text, "a regular expression on their names")],
        |_, args| Ok(placement::add(args.text(0), change(args)?, args.text(4))?),
    )
    .offline(),
    Command::new("mcoreThreadRuleDelete", "Deletes a rule.", &[RULE], |_, args| {
        placement::delete(args.text(0))
            .then_some(())
            .ok_or_else(|| format!("there is no rule `{}`", args.text(0)).into())
    }),
    Command::new("mcoreThreadRulesShow", "Lists the rules, as a rules file has them.", &[], |shell, _| {
        let rules = placement::rules().clone();
        Ok(rules.iter().try_for_each(|rule| writeln!(shell.out, "{rule}"))?)
    }),
    Command::new("mcoreThreadModify", "Changes a running thread.", &[THREAD, POLICY, PRIORITY, CPUS], |_, args| {
        Ok(change(args)?.apply(&find_thread(args.text(0))?)?)
    }),
    Command::new("mcoreThreadShow", "Shows one thread.", &[THREAD, LEVEL], |shell, args| {
        let (tid, mut rows) = (find_thread(args.text(0))?.tid, reports::threads());
        rows.retain(|row| row.tid == tid);
        Ok(shell.out.write_all(reports::thread_table(&rows).as_bytes())?)
    }),
    Command::new("mcoreThreadShowAll", "The same as epicsThreadShowAll.", &[LEVEL], |shell, _| {
        shell.call(&["epicsThreadShowAll"])
    }),
    Command::new("mcoreMLock", "Locks the memory that is in use now.", &[], |_, _| Ok(memory::lock_current()?)),
    Command::new("mcoreMUnlock", "Unlocks all memory.", &[], |_, _| Ok(memory::unlock()?)),
    Command::new(
        "rtCpuLatency",
        "Keeps the machine's CPUs out of idle states that take longer to leave, for as long as the IOC runs.",
        &[Parameter::required("microseconds", Integer, "0 keeps them awake")],
        |_, args| {
            placement::limit_wake_up(args.integer(0)?)
                .map_err(|cause| format!("cannot set /dev/cpu_dma_latency: {cause}").into())
        },
    ),
    Command::new("safeOutputsShow", "Lists the outputs that have a safe value.", OUTPUTS, show_outputs),
    Command::new("safeOutputsRelease", "Gives outputs that are held back to their loops.", OUTPUTS, |shell, args| {
        outputs(shell, args).map(|outputs| outputs.into_iter().for_each(|each| shell.ioc.safety.release(each)))
    }),
];

fn change(args: &Args<'_>) -> Result<Change, String> {
    Change::parse(args.text(1), args.text(2), args.text(3))
}

fn find_thread(name: &str) -> Result<ThreadInfo, Failure> {
    let found = thread::list().into_iter().find(|thread| thread.name == name || thread.tid.to_string() == name);
    found.ok_or_else(|| format!("there is no thread `{name}`").into())
}

fn outputs(shell: &Shell, args: &Args<'_>) -> Result<Vec<&'static Output>, Failure> {
    shell.ioc.database()?;
    let all = shell.ioc.safety.outputs();
    let is_wanted = |output: &&Output| glob::matches(args.given(0).unwrap_or("*"), output.safe.record().name());
    let wanted: Vec<_> = all.iter().filter(is_wanted).collect();
    match args.given(0) {
        Some(pattern) if wanted.is_empty() => Err(format!("no safe output matches `{pattern}`").into()),
        _ => Ok(wanted),
    }
}

fn show_outputs(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    for Output { safe, guard, .. } in outputs(shell, args)? {
        let state = match safe.delivery() {
            _ if !safe.is_held() => "free",
            Delivery::Done => "held",
            _ => "held, but its device may not have the value",
        };
        let watched =
            guard.as_ref().map(|guard| format!("; safe after {} deadlines of {}", guard.misses, guard.head.name()));
        writeln!(shell.out, "{}: {state}{}", safe.record().name(), watched.unwrap_or_default())?;
    }
    Ok(())
}
