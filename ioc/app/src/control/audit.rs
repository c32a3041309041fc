//! Who did what through the control socket.

use std::os::unix::net::UnixStream;

use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::{Uid, User};
use rtioc_syntax::shell;

use crate::commands::show::one_line;
use crate::console_log::say;

/// The commands that change nothing, besides those that say so by their ending. Any other is logged.
const READERS: [&str; 22] = [
    "casr", "date", "dbcar", "dbgf", "dbglob", "dbgrep", "dbhcr", "dbior", "dbjlr", "dbl", "dbla", "dbli", "dblsr",
    "dbnr", "dbpr", "echo", "exit", "help", "pwd", "scanpel", "scanpiol", "scanppl",
];
const READERS_ENDINGS: [&str; 3] = ["Show", "ShowAll", "Report"];
const MAX_LOGGED_CHARACTERS: usize = 500;

/// Logs a line before it runs, with the user that the kernel says sent it.
pub fn note(client: &UnixStream, line: &str) {
    if only_reads(line) {
        return;
    }
    let caller = getsockopt(client, sockopt::PeerCredentials).map_or("an unknown user".to_owned(), |peer| {
        let name = User::from_uid(Uid::from_raw(peer.uid())).ok().flatten().map_or("?".to_owned(), |user| user.name);
        format!("{name} (uid {}, pid {})", peer.uid(), peer.pid())
    });
    say(&one_line(&format!("iocctl: {caller}: {}", line.chars().take(MAX_LOGGED_CHARACTERS).collect::<String>())));
}

/// A macro could expand to anything, a redirection included.
fn only_reads(line: &str) -> bool {
    let reads = |name: &str| READERS.contains(&name) || READERS_ENDINGS.iter().any(|ending| name.ends_with(ending));
    let is_plain =
        |line: shell::Line| line.redirections.is_empty() && line.words.first().is_none_or(|word| reads(&word.text));
    !line.contains("$(") && !line.contains("${") && shell::split(line).is_ok_and(is_plain)
}
