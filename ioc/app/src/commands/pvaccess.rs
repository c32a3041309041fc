//! Groups, and reports on pvAccess.

use rtioc_pva::groups::GroupFile;
use rtioc_syntax::macros::Macros;
use rtioc_syntax::{Diagnostic, Source, Span, json};

use crate::shell::Kind::{Integer, Text};
use crate::shell::{Command, Parameter, glob};

pub const COMMANDS: &[Command] = &[
    Command::new(
        "pvxsr",
        "Reports on the pvAccess server.",
        &[Parameter::optional("level", Integer, "1 lists the clients, and 2 their channels")],
        |shell, args| {
            let report = shell.ioc.pvaccess.server()?.report(args.integer(0)?);
            Ok(shell.out.write_all(report.as_bytes())?)
        },
    ),
    Command::new(
        "dbpvar",
        "Reports on the links that go through pvAccess.",
        &[
            Parameter::optional("record", Text, "a name or a pattern; all if it is empty"),
            Parameter::optional("level", Integer, "1 lists the links that are not connected, and 2 all"),
        ],
        |shell, args| {
            shell.ioc.database()?;
            let is_wanted = |name: &str| args.given(0).is_none_or(|pattern| glob::matches(pattern, name));
            let report = shell.ioc.pvaccess.links.report(is_wanted, args.integer(1)?);
            Ok(shell.out.write_all(report.as_bytes())?)
        },
    ),
    Command::new(
        "dbLoadGroup",
        "Loads the definitions of pvAccess groups.",
        &[
            Parameter::required("file", Text, "a .json file; after a minus, one to forget, or * for all"),
            Parameter::optional("macros", Text, "definitions, as \"A=1,B=2\""),
        ],
        |shell, args| {
            shell.ioc.with_builder(|_| ())?;
            if let Some(name) = args.text(0).strip_prefix('-') {
                shell.ioc.pvaccess.remove_groups(Some(name).filter(|&name| name != "*"));
                return Ok(());
            }
            let added = read_groups(args.text(0), args.text(1)).map(|file| shell.ioc.pvaccess.add_groups(file));
            shell.report_all(added.err().as_slice())
        },
    )
    .offline(),
    Command::new(
        "pvxgl",
        "Lists the pvAccess groups.",
        &[
            Parameter::optional("level", Integer, "1 lists their fields too"),
            Parameter::optional("pattern", Text, "a name or a pattern; all if it is empty"),
        ],
        |shell, args| {
            shell.ioc.database()?;
            let (groups, level) = (shell.ioc.pvaccess.groups(), args.integer::<u32>(0)?);
            for name in groups.names().filter(|name| args.given(1).is_none_or(|pattern| glob::matches(pattern, name))) {
                writeln!(shell.out, "{}", name.escape_debug())?;
                for line in groups.describe(name).iter().take_while(|_| level >= 1) {
                    writeln!(shell.out, "  {line}")?;
                }
            }
            Ok(())
        },
    ),
];

fn read_groups(name: &str, macros: &str) -> Result<GroupFile, Diagnostic> {
    let (source, macros, mut text) = (Source::read(name)?, Macros::parse(macros).with_environment(), String::new());
    for (number, line) in (1..).zip(source.text().lines()) {
        text += &macros.expand(line).map_err(|error| {
            Diagnostic::error(error.to_string()).at(&source, Span::new(number, error.range.start, error.range.len()))
        })?;
        text.push('\n');
    }
    let definitions = json::parse(text.trim_end()).map_err(|error| {
        let before = &text.as_bytes()[..error.offset];
        let lines: Vec<_> = before.split(|&byte| byte == b'\n').collect();
        let span = Span::new(lines.len() as u32, lines[lines.len() - 1].len(), 1);
        Diagnostic::error(error.cause).at(&Source::new(name, text.as_str()), span)
    })?;
    Ok(GroupFile { name: name.to_owned(), definitions })
}
