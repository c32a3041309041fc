//! Commands of Base that set up what this IOC does not need set up. Sites' scripts are full of them.

use crate::shell::Kind::{Integer, Text};
use crate::shell::{Command, Parameter};

/// Stands for the command of that ending that each application has, whatever its name.
pub const REGISTER: &str = "NAME_registerRecordDeviceDriver";

const NO_QUEUE: &str = "Is accepted and not needed: a queue has room for every record.";
const NO_TABLE: &str = "Is accepted and not needed: the table grows by itself.";
const SIZE: &[Parameter] = &[Parameter::optional("size", Integer, "not used")];

pub const COMMANDS: &[Command] = &[
    accepted(
        REGISTER,
        "Is accepted, with any NAME, and not needed: all support is registered from the start.",
        const { &[Parameter::optional("pdbbase", Text, "not used")] },
    ),
    accepted("callbackSetQueueSize", NO_QUEUE, SIZE),
    accepted("scanOnceSetQueueSize", NO_QUEUE, SIZE),
    accepted("dbPvdTableSize", NO_TABLE, SIZE),
    accepted("errlogInit", "Is accepted and not needed: the log has a fixed size, and counts what it drops.", SIZE),
    accepted(
        "errlogInit2",
        "Is accepted and not needed, like errlogInit.",
        const { &[SIZE[0], Parameter::optional("message", Integer, "not used")] },
    ),
    accepted(
        "callbackParallelThreads",
        "Is accepted, but each priority keeps one callback thread.",
        const { &[Parameter::optional("count", Integer, "not used"), Parameter::optional("priority", Text, "not used")] },
    ),
];

const fn accepted(name: &'static str, help: &'static str, parameters: &'static [Parameter]) -> Command {
    Command::new(name, help, parameters, |_, _| Ok(()))
}
