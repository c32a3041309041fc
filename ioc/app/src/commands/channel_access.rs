//! Reports on Channel Access, and its access security.

use rtioc_ca::security::Part;
use rtioc_syntax::Diagnostic;

use crate::ioc::access::{SET_FILE, SET_MACROS};
use crate::shell::Kind::{Integer, Text};
use crate::shell::{Args, Command, Outcome, Parameter, Shell, glob};

const NAME: &[Parameter] = &[Parameter::optional("name", Text, "one group; all if it is left out")];

pub const COMMANDS: &[Command] = &[
    Command::new(
        "casr",
        "Reports on the Channel Access server.",
        &[Parameter::optional("level", Integer, "1 lists the clients, and 2 their channels")],
        |shell, args| {
            let report = shell.ioc.channel_access.server()?.report(args.integer(0)?);
            Ok(shell.out.write_all(report.as_bytes())?)
        },
    ),
    Command::new(
        "dbcar",
        "Reports on the links that go through Channel Access.",
        &[
            Parameter::optional("record", Text, "a name or a pattern; all if it is empty"),
            Parameter::optional("level", Integer, "1 lists the links that are not connected, and 2 all"),
        ],
        |shell, args| {
            shell.ioc.database()?;
            let is_wanted = |name: &str| args.given(0).is_none_or(|pattern| glob::matches(pattern, name));
            let report = shell.ioc.channel_access.links.report(is_wanted, args.integer(1)?);
            Ok(shell.out.write_all(report.as_bytes())?)
        },
    ),
    Command::new(
        SET_FILE,
        "Names the access security file that iocInit and asInit read.",
        &[Parameter::required("file", Text, "an .acf file")],
        set_file,
    )
    .offline(),
    Command::new(
        SET_MACROS,
        "Sets the macros of the access security file.",
        &[Parameter::required("macros", Text, "definitions, as \"A=1,B=2\"")],
        |shell, args| {
            shell.ioc.access_settings().set_macros(args.text(0));
            Ok(())
        },
    )
    .offline(),
    Command::new(
        "asInit",
        "Reads the access security file again. If it has an error, the old rules stay.",
        &[],
        |shell, _| {
            let ioc = shell.ioc;
            if !ioc.access_settings().has_file() {
                return Err("there is no file to read: name one with asSetFilename".into());
            }
            let (Ok(said) | Err(said)) = ioc.load_access_rules();
            shell.report_all(&said)
        },
    )
    .offline(),
    Command::new("asdbdump", "Prints the access rules in force, with the state of their inputs.", &[], |shell, _| {
        dump(shell, Part::Whole, None)
    }),
    Command::new("aspuag", "Prints the groups of users.", NAME, |shell, args| dump(shell, Part::Users, args.given(0))),
    Command::new("asphag", "Prints the groups of hosts.", NAME, |shell, args| dump(shell, Part::Hosts, args.given(0))),
    Command::new("asprules", "Prints the security groups.", NAME, |shell, args| {
        dump(shell, Part::Rules, args.given(0))
    }),
    Command::new("aspmem", "Lists each record with its ASG field.", NAME, |shell, args| {
        let db = shell.ioc.database()?;
        for &record in db.records() {
            let group = db.channel_of(record, "ASG").map(|field| field.to_text()).filter(|group| !group.is_empty());
            let group = group.as_deref().unwrap_or("DEFAULT");
            if args.given(0).is_none_or(|wanted| wanted == group) {
                writeln!(shell.out, "{} {}", group.escape_debug(), record.name())?;
            }
        }
        Ok(())
    }),
];

fn set_file(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let ioc = shell.ioc;
    ioc.access_settings().set_file(args.given(0).ok_or("the name of the access security file is empty")?);
    let is_open = ioc.database().is_ok() && !ioc.access_settings().is_in_force();
    if is_open {
        let warning = Diagnostic::warning("every client may read and write until asInit reads this file");
        shell.report(&warning.hint("name it before iocInit".to_owned()));
    }
    Ok(())
}

fn dump(shell: &mut Shell, part: Part, name: Option<&str>) -> Outcome {
    match (shell.ioc.channel_access.security.dump(part, name), name) {
        (None, _) => Ok(writeln!(shell.out, "Access security is off: every client may read and write.")?),
        (Some(text), Some(name)) if text.is_empty() => Err(format!("there is no such group as `{name}`").into()),
        (Some(text), _) => Ok(shell.out.write_all(text.as_bytes())?),
    }
}
