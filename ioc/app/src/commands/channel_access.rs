//! Reports on Channel Access.

use crate::shell::Kind::Integer;
use crate::shell::{Command, Parameter};

pub const COMMANDS: &[Command] = &[Command::new(
    "casr",
    "Reports on the Channel Access server.",
    &[Parameter::optional("level", Integer, "1 lists the clients, and 2 their channels")],
    |shell, args| {
        let report = shell.ioc.channel_access.server()?.report(args.integer(0)?);
        Ok(shell.out.write_all(report.as_bytes())?)
    },
)];
