//! The built-in shell commands, by subject.

mod asyn;
mod channel_access;
mod devices;
mod hardware;
mod host;
mod listings;
mod loading;
mod needless;
mod ports;
mod records;
mod registers;
mod running;
mod scans;
mod scripting;
mod show;
mod stream;
mod vme;

pub use host::publish_working_directory;
pub use needless::REGISTER;

use crate::shell::Command;

pub fn built_in() -> impl Iterator<Item = Command> {
    let subjects = [
        asyn::COMMANDS,
        channel_access::COMMANDS,
        devices::COMMANDS,
        hardware::COMMANDS,
        host::COMMANDS,
        listings::COMMANDS,
        loading::COMMANDS,
        needless::COMMANDS,
        ports::COMMANDS,
        records::COMMANDS,
        registers::COMMANDS,
        running::COMMANDS,
        scans::COMMANDS,
        scripting::COMMANDS,
        stream::COMMANDS,
        vme::COMMANDS,
    ];
    subjects.into_iter().flatten().copied()
}
