//! Commands that steer scripts, and need no database.

use std::time::Duration;

use rtioc_syntax::number::{self, Radix};
use rtioc_syntax::{Diagnostic, environment, escape, suggest};

use super::show::columns;
use crate::epics_settings;
use crate::shell::Kind::{Real, Text, Words};
use crate::shell::{Args, Command, Failure, OnError, Outcome, Parameter, Shell, glob};
use crate::variables::Variable;

const MACROS: Parameter = Parameter::optional("macros", Text, "definitions that last for the call, as \"A=1,B=2\"");
const LINE: Parameter = Parameter::required("command", Text, "a line of the shell");
const VARIABLE: Parameter = Parameter::required("name", Text, "the environment variable");

pub const COMMANDS: &[Command] = &[
    Command::new(
        "help",
        "Lists the commands, or explains some.",
        &[Parameter::optional("command", Words, "a name, or a pattern with * and ?")],
        help,
    ),
    Command::new("exit", "Ends this script. At the IOC's own prompt, stops the IOC.", &[], |_, _| Err(Failure::Exit))
        .offline(),
    Command::new(
        "echo",
        "Prints a line.",
        &[Parameter::optional("text", Words, "what to print; backslash escapes are translated")],
        |shell, args| {
            shell.out.write_all(&escape::unescape(args.words(0).join(" ").as_bytes()))?;
            Ok(writeln!(shell.out)?)
        },
    ),
    Command::new(
        "iocshLoad",
        "Runs a script.",
        &[Parameter::required("file", Text, "the script"), MACROS],
        |shell, args| shell.run_script(args.text(0), args.text(1)),
    )
    .offline(),
    Command::new("iocshRun", "Runs one command, with macros.", &[LINE, MACROS], |shell, args| {
        shell.run_with_macros(args.text(0), args.text(1))
    })
    .offline(),
    Command::new("iocshCmd", "Runs one command.", &[LINE], |shell, args| shell.run_with_macros(args.text(0), ""))
        .offline(),
    Command::new(
        "on",
        "Sets what this script does after a command fails.",
        &[Parameter::required("rule", Words, "error continue, error break, error halt, or error wait SECONDS")],
        on_error,
    )
    .offline(),
    Command::new(
        "var",
        "Shows or sets the IOC's variables.",
        &[
            Parameter::optional("name", Text, "a variable; or, to show several, a pattern"),
            Parameter::optional("value", Text, "its new value, a number"),
        ],
        var,
    )
    .offline(),
    Command::new(
        "epicsEnvSet",
        "Sets an environment variable.",
        &[VARIABLE, Parameter::required("value", Text, "its value")],
        set_environment,
    )
    .offline(),
    Command::new("epicsEnvUnset", "Removes an environment variable.", &[VARIABLE], |shell, args| {
        shell.forget_macro(args.text(0));
        environment::unset(args.text(0));
        Ok(())
    })
    .offline(),
    Command::new(
        "epicsEnvShow",
        "Shows environment variables.",
        &[Parameter::optional("name", Text, "a name or a pattern; all if left out")],
        |shell, args| show_environment(shell, args.given(0).unwrap_or("*")),
    ),
    Command::new("epicsParamShow", "Shows the EPICS_ variables that are set.", &[], |shell, _| {
        show_environment(shell, "EPICS_*")
    }),
    Command::new("epicsPrtEnvParams", "Is another name for epicsParamShow.", &[], |shell, _| {
        show_environment(shell, "EPICS_*")
    }),
    Command::new("epicsThreadSleep", "Waits.", &[Parameter::required("seconds", Real, "how long")], |_, args| {
        std::thread::sleep(seconds(args.real(0))?);
        Ok(())
    }),
];

fn help(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let ioc = shell.ioc;
    if args.words(0).is_empty() {
        let names = columns(ioc.commands().map(|command| command.name.to_owned()), 20);
        writeln!(
            shell.out,
            "{names}\n`help NAME` explains a command, and `help db*` several. `< FILE` runs a script."
        )?;
    }
    for pattern in args.words(0) {
        let manuals: Vec<_> =
            ioc.commands().filter(|command| glob::matches(pattern, command.name)).map(Command::manual).collect();
        if manuals.is_empty() {
            let hint = suggest::did_you_mean(pattern, ioc.commands().map(|command| command.name));
            return Err(Diagnostic::error(format!("no command matches `{pattern}`")).hint(hint).into());
        }
        shell.out.write_all(manuals.join("\n").as_bytes())?;
    }
    Ok(())
}

fn on_error(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let words: Vec<_> = args.words(0).into_iter().take_while(|word| !word.starts_with('#')).collect();
    let action = match words[..] {
        ["error", "continue"] => OnError::Continue,
        ["error", "break"] => OnError::Break,
        ["error", "halt"] => OnError::Halt,
        ["error", "wait", delay] => {
            let delay = delay.parse().map_err(|_| format!("the delay must be a number, not `{delay}`"))?;
            OnError::Wait(seconds(delay)?)
        }
        _ => return Err("write `on error` and then `continue`, `break`, `halt` or `wait SECONDS`".into()),
    };
    if !shell.set_on_error(action) {
        shell.report(&Diagnostic::warning("`on error` has no effect outside a script"));
    }
    Ok(())
}

fn var(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let variables = shell.ioc.variables.all();
    let (name, is_change) = (args.given(0).unwrap_or("*"), args.given(1).is_some());
    let is_named = |known: &str| if is_change { known == name } else { glob::matches(name, known) };
    let chosen: Vec<_> = variables.iter().filter(|variable| is_named(variable.name)).collect();
    if chosen.is_empty() {
        let hint = suggest::did_you_mean(name, variables.iter().map(|variable| variable.name))
            .unwrap_or_else(|| "`var` alone lists the variables".to_owned());
        return Err(Diagnostic::error(format!("this IOC has no variable `{name}`")).hint(hint).into());
    }
    for variable in chosen {
        if is_change {
            set_variable(shell, variable, args.text(1))?;
        } else {
            writeln!(shell.out, "{variable}")?;
        }
    }
    Ok(())
}

fn set_variable(shell: &mut Shell, variable: &Variable, text: &str) -> Outcome {
    let (name, before) = (variable.name, variable.get());
    let value = match variable.is_real() {
        true => number::parse_f64(text.as_bytes()).ok().map(|real| real as i32),
        false => number::parse_i64(text.as_bytes(), Radix::Auto).ok().and_then(|whole| whole.try_into().ok()),
    };
    let wanted = if variable.is_real() { "a number" } else { "a whole number of 32 bits" };
    variable.set(value.ok_or_else(|| format!("{name} needs {wanted}, and `{text}` is not one"))?)?;
    if let Some(excuse) = variable.excuse.filter(|_| variable.get() != before) {
        shell.report(&Diagnostic::warning(format!("`{name}` has no effect: {excuse}")));
    }
    Ok(())
}

fn set_environment(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let (name, value) = (args.text(0), args.text(1));
    if name.is_empty() || name.contains(['=', '\0']) || value.contains('\0') {
        return Err("a variable needs a name without `=`, and neither name nor value may hold a NUL".into());
    }
    let is_too_late = shell.ioc.database().is_ok() && environment::get(name).as_deref() != Some(value);
    shell.forget_macro(name);
    environment::set(name, value);
    shell.report_all(epics_settings::too_late(name).filter(|_| is_too_late).as_slice())
}

fn show_environment(shell: &mut Shell, pattern: &str) -> Outcome {
    for (name, value) in environment::all().iter().filter(|(name, _)| glob::matches(pattern, name)) {
        writeln!(shell.out, "{name}={value}")?;
    }
    Ok(())
}

/// As in Base, a negative time is no time.
fn seconds(count: f64) -> Result<Duration, String> {
    Duration::try_from_secs_f64(count.max(0.0)).map_err(|_| format!("{count:e} seconds is too long to wait"))
}
