//! StreamDevice's commands.

use std::fs::File;
use std::time::Duration;

use rtioc_devices::stream::{Host, Options};

use crate::Ioc;
use crate::shell::Kind::{Integer, Text};
use crate::shell::{Args, Command, Parameter, Shell, glob};

const RECORDS: Parameter = Parameter::optional("record", Text, "a name or a pattern; all if left out");
const MAX_INPUT_BYTES: i32 = 1 << 24;

pub const COMMANDS: &[Command] = &[
    Command::new(
        "streamReload",
        "Reads protocol files again, and runs the @init handlers.",
        &[RECORDS],
        |shell, args| {
            let (ioc, db) = (shell.ioc, shell.ioc.database()?);
            if !ioc.stream.report().iter().any(|(name, _)| is_chosen(args, name)) {
                return Err("there is no such record with DTYP `stream`".into());
            }
            shell.report_all(&ioc.stream.load(db, ioc, |name| is_chosen(args, name)))
        },
    ),
    Command::new(
        "streamReinit",
        "Runs the @init handlers of a port's records.",
        &[
            Parameter::required("port", Text, "the port"),
            Parameter::optional("addr", Integer, "only the records at this address"),
        ],
        |shell, args| {
            let port = shell.ioc.ports.find(args.text(0)).ok_or(format!("there is no port `{}`", args.text(0)))?;
            let address = args.given(1).map(|_| args.integer::<i32>(1)).transpose()?;
            shell.ioc.stream.reinitialise(port, address.filter(|&address| address >= 0));
            Ok(())
        },
    ),
    Command::new(
        "streamReportRecord",
        "Shows the state and the last fault of stream records.",
        &[RECORDS],
        |shell, args| {
            for (name, line) in shell.ioc.stream.report().iter().filter(|(name, _)| is_chosen(args, name)) {
                writeln!(shell.out, "{name} {line}")?;
            }
            Ok(())
        },
    ),
    Command::new(
        "streamSetLogfile",
        "Copies the messages of stream records to a file.",
        &[Parameter::optional("file", Text, "the file, which is added to; none if left out")],
        |shell, args| {
            let open = |path| {
                File::options()
                    .create(true)
                    .append(true)
                    .open(path)
                    .map_err(|cause| format!("cannot open `{path}`: {cause}"))
            };
            shell.ioc.stream.set_log_file(args.given(0).map(open).transpose()?);
            Ok(())
        },
    ),
];

impl Host for Ioc {
    fn execute(&'static self, line: &str) -> bool {
        Shell::on_log(self).run_line(line).is_ok()
    }

    fn options(&self) -> Options {
        let [debug, _colours, error, dead_time, input_bytes, time_stamps] = &self.variables.stream;
        Options {
            prints_faults: error.is_on() || debug.is_on(),
            prints_repeats: debug.is_on(),
            dead_time: Duration::from_secs(dead_time.get().try_into().unwrap_or(0)),
            stamps_messages: time_stamps.is_on(),
            input_bytes: input_bytes.get().clamp(0, MAX_INPUT_BYTES) as usize,
        }
    }
}

fn is_chosen(args: &Args<'_>, name: &str) -> bool {
    args.given(0).is_none_or(|pattern| glob::matches(pattern, name))
}
