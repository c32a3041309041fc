//! Commands that reach the operating system.

use std::io::{self, LineWriter, PipeReader, Read};
use std::os::fd::AsFd;
use std::process::{self, Stdio};

use nix::poll::{PollFd, PollFlags, poll};
use rtioc_db::log::Stream;
use rtioc_syntax::environment;

use crate::console_log::Messages;
use crate::shell::Kind::Text;
use crate::shell::{Args, Command, Outcome, Parameter, Shell};

pub const COMMANDS: &[Command] = &[
    Command::new(
        "cd",
        "Changes the IOC's working directory.",
        &[Parameter::required("directory", Text, "where to go")],
        |_, args| {
            let path = args.text(0);
            std::env::set_current_dir(path).map_err(|cause| format!("cannot enter `{path}`: {cause}"))?;
            publish_working_directory();
            Ok(())
        },
    )
    .offline(),
    Command::new("pwd", "Prints the IOC's working directory.", &[], |shell, _| {
        Ok(writeln!(shell.out, "{}", std::env::current_dir()?.display())?)
    }),
    Command::new(
        "date",
        "Prints the local date and time.",
        &[Parameter::optional("format", Text, "as for strftime, with %06f for six decimals of the second")],
        date,
    ),
    Command::new(
        "system",
        "Runs a command of the operating system's shell, and waits for it.",
        &[Parameter::required("command", Text, "the line for /bin/sh, in quotes")],
        system,
    ),
];

/// Sets `PWD`, which scripts use to remember where they are.
pub fn publish_working_directory() {
    if let Ok(directory) = std::env::current_dir() {
        environment::set("PWD", &directory.to_string_lossy());
    }
}

fn date(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let format = rtioc_devices::soft::time_format(args.given(0).unwrap_or("%Y/%m/%d %H:%M:%S.%06f"));
    let text = jiff::fmt::strtime::format(&format, &jiff::ZonedDateTime::now()).map_err(|cause| cause.to_string())?;
    Ok(writeln!(shell.out, "{text}")?)
}

fn system(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    const POLL_MS: u8 = 20;
    let (mut output, writer) = io::pipe()?;
    let mut child = process::Command::new("/bin/sh")
        .args(["-c", args.text(0)])
        .env_clear()
        .envs(environment::all())
        .stdin(Stdio::null())
        .stdout(writer.try_clone()?)
        .stderr(writer)
        .spawn()?;
    let mut chunk = vec![0; 1 << 16];
    // The pipe's end is no sign of the command's: a job that it puts in the background keeps the pipe open.
    let status = loop {
        let status = child.try_wait()?;
        if is_readable(&output, if status.is_some() { 0 } else { POLL_MS }) {
            let len = output.read(&mut chunk)?;
            if len == 0 || shell.out.write_all(&chunk[..len]).is_err() {
                drop(output);
                break child.wait()?;
            }
        }
        if let Some(status) = status {
            let mut log = LineWriter::new(Messages(Stream::Output));
            std::thread::Builder::new().spawn(move || io::copy(&mut output, &mut log))?;
            break status;
        }
    };
    if status.success() { Ok(()) } else { Err(format!("the command failed ({status})").into()) }
}

fn is_readable(pipe: &PipeReader, within_ms: u8) -> bool {
    poll(&mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)], within_ms) == Ok(1)
}
