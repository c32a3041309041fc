//! The built-in shell commands, by subject.

mod asyn;
mod asyn_octet;
mod autosave;
mod channel_access;
mod devices;
mod flight;
mod hardware;
mod host;
mod listings;
mod loading;
mod needless;
mod placement;
mod ports;
mod pvaccess;
mod records;
mod registers;
mod running;
mod scans;
mod scripting;
pub mod show;
mod stream;
mod vme;

pub use host::publish_working_directory;
pub use needless::REGISTER;
pub use records::find_record;

use crate::shell::Command;

pub fn built_in() -> impl Iterator<Item = Command> {
    let subjects = [
        asyn::COMMANDS,
        asyn_octet::COMMANDS,
        autosave::COMMANDS,
        channel_access::COMMANDS,
        devices::COMMANDS,
        flight::COMMANDS,
        hardware::COMMANDS,
        host::COMMANDS,
        listings::COMMANDS,
        loading::COMMANDS,
        needless::COMMANDS,
        placement::COMMANDS,
        ports::COMMANDS,
        pvaccess::COMMANDS,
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
