//! Commands that read databases.

use rtioc_c::Loaded;
use rtioc_db::{Builder, routines};
use rtioc_syntax::diagnostic::MAX_ERRORS;
use rtioc_syntax::macros::Macros;
use rtioc_syntax::{Diagnostic, Source, substitutions};

use crate::shell::Kind::Text;
use crate::shell::{Args, Command, Outcome, Parameter, Shell};

const MACROS: Parameter = Parameter::optional("macros", Text, "definitions, as \"A=1,B=2\"");
const PATH: Parameter = Parameter::optional("path", Text, "directories to search, parted by colons");

pub const COMMANDS: &[Command] = &[
    Command::new(
        "dbLoadDatabase",
        "Loads definitions, on top of the built-in ones.",
        &[Parameter::required("file", Text, "a .dbd file"), PATH, MACROS],
        |shell, args| load_file(shell, args.text(0), unless_null(args, 1), &macros(args, 2)),
    )
    .offline(),
    Command::new(
        "dbLoadRecords",
        "Loads records.",
        &[Parameter::required("file", Text, "a .db file"), MACROS],
        |shell, args| {
            load_file(shell, args.text(0), None, &macros(args, 1))?;
            Ok(shell.ioc.autosave.settings().note_load(args.text(0), &macros(args, 1))?)
        },
    )
    .offline(),
    Command::new(
        "dbLoadTemplate",
        "Loads a template once for each row of a substitutions file.",
        &[Parameter::required("file", Text, "a .substitutions file"), MACROS, PATH],
        load_template,
    )
    .offline(),
    Command::new(
        "dbCreateAlias",
        "Gives a loaded record another name.",
        &[
            Parameter::required("pdbbase", Text, "the word pdbbase"),
            Parameter::required("record", Text, "the record's name"),
            Parameter::required("alias", Text, "its new name"),
        ],
        |shell, args| Ok(shell.ioc.with_builder(|builder| builder.add_alias(args.text(1), args.text(2)))??),
    )
    .offline(),
    Command::new(
        "dlload",
        "Loads a library of C routines for sub and aSub records.",
        &[Parameter::required("file", Text, "a shared library; without a slash, it is sought as the system's are")],
        load_library,
    )
    .offline(),
];

fn load_library(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    // To open a library is to run its code, which a check must not.
    if shell.ioc.is_offline() {
        routines::accept_any_name();
    } else if rtioc_c::load(args.text(0), shell.ioc.database().ok())? == Loaded::Already {
        let warning = Diagnostic::warning(format!("`{}` is loaded already, and is not read again", args.text(0)));
        shell.report(&warning.hint("give a new build a new file name".to_owned()));
    }
    Ok(())
}

fn load_file(shell: &mut Shell, file: &str, path: Option<&str>, macros: &Macros) -> Outcome {
    load(shell, |builder| builder.load(file, path, macros).err().unwrap_or_default())
}

fn load_template(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let (name, path) = (args.text(0), unless_null(args, 2));
    let directories = path.filter(|_| !name.contains('/')).into_iter().flat_map(|path| path.split(':'));
    let found = directories.map(|directory| std::path::Path::new(directory).join(name)).find(|file| file.exists());
    let source = Source::read(found.unwrap_or_else(|| name.into()))?;
    let rows = match substitutions::parse(&source) {
        Ok(rows) => rows,
        Err(errors) => return shell.report_all(&errors),
    };
    shell.report_all(&rows.warnings)?;
    let autosave = shell.ioc.autosave.settings().clone();
    if !autosave.builds.is_empty() {
        rows.instances(&macros(args, 1)).try_for_each(|row| autosave.note_load(row.template, &row.macros))?;
    }
    load(shell, |builder| {
        // A fault in a template shows in each of its rows, and is told of once.
        let (mut seen, mut errors) = (Vec::new(), Vec::new());
        for row in rows.instances(&macros(args, 1)) {
            for error in builder.load(row.template, path, &row.macros).err().unwrap_or_default() {
                let fault = (row.template, error.position(), error.message().to_owned());
                if !seen.contains(&fault) {
                    seen.push(fault);
                    errors.push(match error.position() {
                        Some(_) => error.included_from(source.name(), row.span.line),
                        None => error.at(&source, row.span),
                    });
                }
            }
            if errors.len() >= MAX_ERRORS {
                break;
            }
        }
        errors
    })
}

fn load(shell: &mut Shell, read: impl FnOnce(&mut Builder) -> Vec<Diagnostic>) -> Outcome {
    let ioc = shell.ioc;
    let (errors, lacks, warnings) = ioc.with_builder(|builder| {
        builder.set_records_once_only(ioc.variables.records_once_only.is_on());
        (read(builder), builder.take_lacks(), builder.take_warnings())
    })?;
    shell.report_all(&warnings)?;
    lacks.into_iter().for_each(|lack| shell.migration.note_lack(lack));
    match &errors[..] {
        // The shell can at least show which line of the script asked for the file.
        [error] if error.position().is_none() => Err(error.clone().into()),
        _ => shell.report_all(&errors),
    }
}

fn macros(args: &Args<'_>, index: usize) -> Macros {
    unless_null(args, index).map(Macros::parse).unwrap_or_default()
}

/// Scripts that began life on vxWorks write 0 for an argument that they leave out.
fn unless_null<'a>(args: &Args<'a>, index: usize) -> Option<&'a str> {
    args.given(index).filter(|text| !matches!(*text, "0" | "NULL"))
}
