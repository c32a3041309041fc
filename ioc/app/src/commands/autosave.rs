//! autosave's commands.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::records::find_channel;
use crate::autosave::{MAX_SEQUENCE_FILES, Method, Restore, Settings, absolute};
use crate::shell::Kind::{Integer, Real, Text};
use crate::shell::{Args, Command, Failure, Outcome, Parameter, Shell};
use crate::timing::pvs;

const REQUEST: Parameter = Parameter::required("request", Text, "a .req file");
const SAVED: Parameter = Parameter::required("file", Text, "a .sav file");
const MACROS: Parameter = Parameter::optional("macros", Text, "definitions, as \"A=1,B=2\"");
const SECONDS: Parameter = Parameter::required("seconds", Real, "from 0.05 to a year");
const VERBOSE: Parameter = Parameter::optional("verbose", Integer, "1 names each field");
const FOLDER: &[Parameter] =
    &[Parameter::required("path", Text, "a folder"), Parameter::optional("sub", Text, "one inside that")];
const SWITCH: &[Parameter] = &[Parameter::required("on", Integer, "0 or 1")];
const TIMED: &[Parameter] = &[REQUEST, SECONDS, MACROS];
const TRIGGERED: &[Parameter] = &[REQUEST, Parameter::required("pv", Text, "a field of this IOC"), MACROS];
const RELOAD: &str = "Reads a set's request again, and makes this its only method.";
const NO_CLIENT: &str = "Is accepted and not needed: saving does not go through Channel Access.";

pub const COMMANDS: &[Command] = &[
    Command::new("set_savefile_path", "Says where save files are.", FOLDER, |shell, args| {
        set(shell, |settings| settings.save_folder = Some(folder(args)))
    }),
    Command::new("set_requestfile_path", "Adds a folder in which request files are sought.", FOLDER, |shell, args| {
        set(shell, |settings| settings.request_folders.push(folder(args)))
    }),
    Command::new(
        "set_pass0_restoreFile",
        "Has iocInit restore a file before the records start.",
        &[SAVED, MACROS],
        |shell, args| add_restore(shell, args, 0),
    ),
    Command::new(
        "set_pass1_restoreFile",
        "Has iocInit restore a file after the records start.",
        &[SAVED, MACROS],
        |shell, args| add_restore(shell, args, 1),
    ),
    Command::new("create_monitor_set", "Saves a set at intervals, if it has changed.", TIMED, |shell, args| {
        add_set(shell, args, monitored, false)
    }),
    Command::new("create_periodic_set", "Saves a set at intervals.", TIMED, |shell, args| {
        add_set(shell, args, periodic, false)
    }),
    Command::new("create_triggered_set", "Saves a set whenever a field changes.", TRIGGERED, |shell, args| {
        add_set(shell, args, triggered, false)
    }),
    Command::new("create_manual_set", "Makes a set for manual_save.", &[REQUEST, MACROS], |shell, args| {
        add_set(shell, args, manual, false)
    }),
    Command::new("reload_monitor_set", RELOAD, TIMED, |shell, args| add_set(shell, args, monitored, true)),
    Command::new("reload_periodic_set", RELOAD, TIMED, |shell, args| add_set(shell, args, periodic, true)),
    Command::new("reload_triggered_set", RELOAD, TRIGGERED, |shell, args| add_set(shell, args, triggered, true)),
    Command::new("reload_manual_set", RELOAD, &[REQUEST, MACROS], |shell, args| add_set(shell, args, manual, true)),
    Command::new("remove_data_set", "Stops saving a set.", &[REQUEST], |shell, args| {
        Ok(shell.ioc.autosave.remove_set(args.text(0))?)
    }),
    Command::new("manual_save", "Saves a set now.", &[REQUEST], |shell, args| {
        Ok(shell.ioc.autosave.save_now(args.text(0))?)
    }),
    Command::new("set_savefile_name", "Gives a set another save file.", &[REQUEST, SAVED], |shell, args| {
        Ok(shell.ioc.autosave.rename_save_file(args.text(0), args.text(1))?)
    }),
    Command::new("fdbrestore", "Puts the values of a save file, as a client would.", &[SAVED], restore_now),
    Command::new("fdbrestoreX", "The same, with macros.", &[SAVED, MACROS], restore_now),
    Command::new("asVerify", "Compares a save file with the IOC, and fails if they differ.", &[SAVED, VERBOSE], verify),
    Command::new("save_restoreShow", "Reports on the restores and the sets.", &[VERBOSE], |shell, args| {
        Ok(shell.out.write_all(shell.ioc.autosave.report(args.integer::<i64>(0)? != 0).as_bytes())?)
    }),
    Command::new("dbrestoreShow", "The same as save_restoreShow.", &[], |shell, _| shell.call(&["save_restoreShow"])),
    Command::new(
        "makeAutosaveFiles",
        "Makes info_settings.req and info_positions.req from info tags.",
        &[],
        |shell, _| {
            shell.call(&["makeAutosaveFileFromDbInfo", "info_settings", "autosaveFields"])?;
            shell.call(&["makeAutosaveFileFromDbInfo", "info_positions", "autosaveFields_pass0"])
        },
    ),
    Command::new(
        "makeAutosaveFileFromDbInfo",
        "Makes a request file for the fields that an info tag lists.",
        &[REQUEST, Parameter::required("tag", Text, "the tag's name")],
        |shell, args| {
            let file =
                if args.text(0).contains(".req") { args.text(0).to_owned() } else { format!("{}.req", args.text(0)) };
            let written = shell.ioc.autosave.settings().write_request(shell.ioc.database()?, &file, args.text(1));
            Ok(written.map_err(|cause| format!("cannot write `{file}`: {cause}"))?)
        },
    ),
    Command::new(
        "autosaveBuild",
        "Has each database that is loaded add its own request file to this one.",
        &[
            REQUEST,
            Parameter::optional("suffix", Text, "what replaces .db, such as _settings.req"),
            Parameter::optional("on", Integer, "0 or 1"),
        ],
        |shell, args| {
            Ok(shell.ioc.autosave.settings().set_build(args.text(0), args.text(1), args.integer::<i64>(2)? != 0)?)
        },
    ),
    Command::new("eraseFile", "Empties a request file.", &[REQUEST], |shell, args| {
        Ok(shell.ioc.autosave.settings().erase(args.text(0))?)
    }),
    Command::new(
        "appendToFile",
        "Adds a line to a request file.",
        &[REQUEST, Parameter::required("line", Text, "the line")],
        |shell, args| Ok(shell.ioc.autosave.settings().append(args.text(0), args.text(1))?),
    ),
    Command::new(
        "save_restoreSet_DatedBackupFiles",
        "Says whether the copy made at iocInit bears the date.",
        SWITCH,
        |shell, args| switch(shell, args, |settings| &mut settings.has_dated_backups),
    ),
    Command::new(
        "save_restoreSet_IncompleteSetsOk",
        "Says whether a set that lacks fields is saved and restored.",
        SWITCH,
        |shell, args| switch(shell, args, |settings| &mut settings.allows_incomplete_sets),
    ),
    Command::new("save_restoreSet_UseStatusPVs", "Says whether the status PVs are written.", SWITCH, |shell, args| {
        switch(shell, args, |settings| &mut settings.uses_status_pvs)
    }),
    Command::new(
        "save_restoreSet_NumSeqFiles",
        "Sets how many numbered copies there are.",
        &[Parameter::required("count", Integer, "0 to 10")],
        |shell, args| {
            let count =
                Some(args.integer(0)?).filter(|&count| count <= MAX_SEQUENCE_FILES).ok_or("there are at most 10")?;
            set(shell, |settings| settings.sequence_files = count)
        },
    ),
    Command::new(
        "save_restoreSet_SeqPeriodInSeconds",
        "Sets how often a numbered copy is made.",
        &[SECONDS],
        |shell, args| period(args.real(0)).and_then(|period| set(shell, |settings| settings.sequence_period = period)),
    ),
    Command::new(
        "save_restoreSet_RetrySeconds",
        "Sets how soon a save that failed is tried again.",
        &[SECONDS],
        |shell, args| period(args.real(0)).and_then(|period| set(shell, |settings| settings.retry_period = period)),
    ),
    Command::new(
        "save_restoreSet_periodicDatedBackups",
        "Sets how often a dated copy is made.",
        &[Parameter::required("minutes", Real, "0 for never")],
        |shell, args| {
            let period = (args.real(0) > 0.0).then(|| period(60.0 * args.real(0))).transpose()?;
            set(shell, |settings| settings.dated_backup_period = period)
        },
    ),
    Command::new(
        "save_restoreSet_FilePermissions",
        "Sets the mode of save files.",
        &[Parameter::required("mode", Integer, "such as 0640")],
        |shell, args| {
            let mode = Some(args.integer(0)?).filter(|mode| mode & !0o777 == 0 && mode & 0o400 != 0);
            mode.ok_or("the mode must be at most 0777, and let the owner read")?;
            set(shell, |settings| settings.permissions = mode)
        },
    ),
    Command::new(
        "save_restoreSet_status_prefix",
        "Names the status PVs, PREFIXSR_status and the rest.",
        &[Parameter::required("prefix", Text, "how their names begin")],
        |shell, args| {
            args.given(0).map_or(Ok(()), pvs::check_prefix)?;
            set(shell, |settings| settings.status_prefix = args.given(0).map(str::to_owned))
        },
    )
    .offline(),
    Command::new("save_restoreSet_Debug", "Is accepted: every fault is logged anyway.", SWITCH, |_, _| Ok(())),
    Command::new("save_restoreSet_CAReconnect", NO_CLIENT, SWITCH, |_, _| Ok(())),
    Command::new(
        "save_restoreSet_CallbackTimeout",
        NO_CLIENT,
        &[Parameter::required("seconds", Real, "not used")],
        |_, _| Ok(()),
    ),
    Command::new(
        "save_restoreSet_NFSHost",
        "Is accepted and not needed: Linux mounts the folder.",
        &[
            Parameter::optional("host", Text, "not used"),
            Parameter::optional("address", Text, "not used"),
            Parameter::optional("mount", Text, "not used"),
        ],
        |_, _| Ok(()),
    ),
    Command::new(
        "set_saveTask_priority",
        "Is accepted: saving is never real-time.",
        &[Parameter::required("priority", Integer, "not used")],
        |_, _| Ok(()),
    ),
];

/// Reads a method from a command's arguments, and says which argument holds the macros.
type ReadMethod = fn(&Shell, &Args<'_>) -> Result<(Method, usize), Failure>;

fn monitored(_: &Shell, args: &Args<'_>) -> Result<(Method, usize), Failure> {
    Ok((Method::Monitored(period(args.real(1))?), 2))
}

fn periodic(_: &Shell, args: &Args<'_>) -> Result<(Method, usize), Failure> {
    Ok((Method::Periodic(period(args.real(1))?), 2))
}

fn triggered(shell: &Shell, args: &Args<'_>) -> Result<(Method, usize), Failure> {
    Ok((Method::Triggered(find_channel(shell.ioc.database()?, args.text(1))?), 2))
}

fn manual(_: &Shell, _: &Args<'_>) -> Result<(Method, usize), Failure> {
    Ok((Method::Manual, 1))
}

fn add_set(shell: &mut Shell, args: &Args<'_>, read_method: ReadMethod, replaces: bool) -> Outcome {
    let (ioc, (method, macros)) = (shell.ioc, read_method(shell, args)?);
    let warnings = ioc.autosave.add_set(ioc.database()?, args.text(0), args.text(macros), method, replaces)?;
    shell.report_all(&warnings)
}

fn add_restore(shell: &Shell, args: &Args<'_>, pass: u8) -> Outcome {
    shell.ioc.with_builder(|_| ())?;
    set(shell, |settings| {
        settings.restores.push(Restore { file: args.text(0).into(), macros: args.text(1).into(), pass })
    })
}

fn restore_now(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    Ok(shell.ioc.autosave.restore_now(shell.ioc.database()?, args.text(0), args.text(1))?)
}

fn verify(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let (differences, entries) = shell.ioc.autosave.verify(shell.ioc.database()?, args.text(0))?;
    differences.iter().try_for_each(|line| writeln!(shell.out, "{line}"))?;
    match differences.len() {
        0 => Ok(writeln!(shell.out, "All {entries} values agree")?),
        count => Err(format!("{count} of {entries} values differ").into()),
    }
}

fn set(shell: &Shell, change: impl FnOnce(&mut Settings)) -> Outcome {
    change(&mut shell.ioc.autosave.settings());
    Ok(())
}

fn switch(shell: &Shell, args: &Args<'_>, which: fn(&mut Settings) -> &mut bool) -> Outcome {
    let is_on = args.integer::<i64>(0)? != 0;
    set(shell, |settings| *which(settings) = is_on)
}

/// The second part is inside the first even if it begins with a slash.
fn folder(args: &Args<'_>) -> PathBuf {
    let inner = if args.text(0).is_empty() { args.text(1) } else { args.text(1).trim_start_matches('/') };
    absolute(&Path::new(args.text(0)).join(inner))
}

fn period(seconds: f64) -> Result<Duration, Failure> {
    let is_sane = (0.05..=366.0 * 86_400.0).contains(&seconds);
    is_sane.then(|| Duration::from_secs_f64(seconds)).ok_or_else(|| "the period must be from 0.05 s to a year".into())
}
