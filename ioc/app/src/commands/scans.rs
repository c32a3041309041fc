//! Commands on what makes records process together: scan lists, events, lock sets, links and states.

use rtioc_db::{Database, Record, ScanReport, states};

use super::records::find_record;
use super::show::one_line;
use crate::shell::Kind::{Integer, Real, Text};
use crate::shell::{Args, Command, Failure, Outcome, Parameter, Shell, glob};

const RECORD: Parameter = Parameter::optional("record", Text, "a record's name; all if left out");
const STATE: Parameter = Parameter::required("name", Text, "the state");
const UNUSED_LEVEL: Parameter = Parameter::optional("level", Integer, "not used");

pub const COMMANDS: &[Command] = &[
    Command::new(
        "scanppl",
        "Lists the records of periodic scans.",
        &[Parameter::optional("period", Real, "in seconds; all if left out")],
        periodic,
    ),
    Command::new(
        "scanpel",
        "Lists the records that events process.",
        &[Parameter::optional("event", Text, "a name or a pattern; all if left out")],
        |shell, args| {
            let mut lists = shell.ioc.database()?.event_lists();
            lists.retain(|list| glob::matches(args.given(0).unwrap_or("*"), &list.name));
            lists.iter().try_for_each(|list| print_list(shell, &format!("Event \"{}\"", list.name), list))
        },
    ),
    Command::new("scanpiol", "Lists the records that interrupts process.", &[], |shell, _| {
        let lists = shell.ioc.database()?.interrupt_lists();
        lists.iter().try_for_each(|list| print_list(shell, &format!("IO Event {}", list.name), list))
    }),
    Command::new(
        "postEvent",
        "Has the records of an event processed.",
        &[Parameter::required("event", Text, "its name or number")],
        |shell, args| shell.ioc.database().map(|db| db.post_event(args.text(0).as_bytes())),
    ),
    Command::new(
        "dblsr",
        "Lists lock sets.",
        &[RECORD, Parameter::optional("level", Integer, "1 adds their records, and 2 the links that join them")],
        lock_sets,
    ),
    Command::new("dbjlr", "Lists JSON links.", &[RECORD, UNUSED_LEVEL], |shell, args| {
        let db = shell.ioc.database()?;
        for (channel, link) in chosen(db, args)?.into_iter().flat_map(|record| db.links_of(record)) {
            if link.text().trim_start().starts_with('{') {
                writeln!(shell.out, "{channel} {}", one_line(&link.text()))?;
            }
        }
        Ok(())
    }),
    Command::new("dbStateCreate", "Makes a named state, which is clear.", &[STATE], |_, args| {
        Ok(states::create(args.text(0)).map(drop)?)
    })
    .offline(),
    Command::new("dbStateSet", "Sets a state.", &[STATE], |_, args| find_state(args).map(|state| state.set(true))),
    Command::new("dbStateClear", "Clears a state.", &[STATE], |_, args| find_state(args).map(|state| state.set(false))),
    Command::new("dbStateShow", "Prints a state.", &[STATE, UNUSED_LEVEL], |shell, args| {
        Ok(writeln!(shell.out, "{}", truth(find_state(args)?))?)
    }),
    Command::new("dbStateShowAll", "Prints every state.", &[UNUSED_LEVEL], |shell, _| {
        let print = |(name, state): (String, _)| writeln!(shell.out, "'{}' : {}", one_line(&name), truth(state));
        Ok(states::all().into_iter().try_for_each(print)?)
    }),
];

fn periodic(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let (db, wanted) = (shell.ioc.database()?, args.real(0));
    for (list, seconds) in db.periodic_lists().iter().zip(db.period_seconds()) {
        if !list.records.is_empty() && (wanted <= 0.0 || (wanted / seconds - 1.0).abs() < 1e-3) {
            print_list(shell, &format!("Records with SCAN = '{}' ({} over-runs)", list.name, list.overruns), list)?;
        }
    }
    Ok(())
}

fn print_list(shell: &mut Shell, title: &str, list: &ScanReport) -> Outcome {
    let priority = list.priority.map(|priority| format!(" Priority {}", priority.name())).unwrap_or_default();
    let names: String = list.records.iter().map(|record| format!("    {}\n", record.name())).collect();
    Ok(write!(shell.out, "{title}:{priority}\n{names}")?)
}

fn lock_sets(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let (db, level) = (shell.ioc.database()?, args.integer::<i64>(1)?);
    for members in db.lock_sets_of(&chosen(db, args)?) {
        writeln!(shell.out, "Lock Set {} {} members", members[0].id(), members.len())?;
        for record in members.into_iter().filter(|_| level >= 1) {
            writeln!(shell.out, "{}", record.name())?;
            for (channel, _) in
                db.links_of(record).into_iter().filter(|(_, link)| level >= 2 && link.target().is_some())
            {
                writeln!(shell.out, "\t{:<5} {}", channel.field().name, one_line(&channel.to_text()))?;
            }
        }
    }
    Ok(())
}

fn chosen(db: &Database, args: &Args<'_>) -> Result<Vec<&'static Record>, Failure> {
    match args.text(0) {
        "" | "*" | "0" => Ok(db.records().to_vec()),
        name => Ok(vec![find_record(db, name)?]),
    }
}

fn find_state(args: &Args<'_>) -> Result<&'static states::State, Failure> {
    states::find(args.text(0)).ok_or_else(|| format!("there is no state `{}`", args.text(0)).into())
}

fn truth(state: &states::State) -> &'static str {
    if state.get() { "TRUE" } else { "FALSE" }
}
