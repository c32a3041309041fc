//! What is written once: a new IOC's folder, and the programs' manual pages and completions.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::{env, fs};

use clap::CommandFactory;
use clap_complete::Shell;

use crate::iocd;

const SCRIPT: &str = include_str!("../../../../examples/new/st.cmd");
const DATABASE: &str = include_str!("../../../../examples/new/ioc.db");
/// Where `rtioc@NAME.service` looks.
const SERVICES: &str = "/etc/rtioc";
const MAX_NAME: usize = 24;

/// Lay out a new IOC, with a script, a database and saved settings
#[derive(clap::Args)]
pub struct New {
    /// Its name, which also begins its PVs' names
    name: String,
    /// Make it in /etc/rtioc, for `systemctl enable --now rtioc@NAME`, and not here
    #[arg(long)]
    service: bool,
}

/// Write the manual pages and shell completions, for packaging
#[derive(clap::Args)]
pub struct Manuals {
    /// The folder that has man/ in it, such as /usr/share
    share: PathBuf,
}

pub fn new(New { name, service }: &New) -> Result<(), String> {
    let is_plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    if !is_plain || name.len() > MAX_NAME {
        return Err(format!(
            "a name has up to {MAX_NAME} letters, digits, `_` and `-`, and begins with a letter or a digit"
        ));
    }
    let folder = if *service { Path::new(SERVICES).join(name) } else { name.into() };
    let lay_out = || {
        fs::create_dir(&folder)?;
        fs::write(folder.join("st.cmd"), SCRIPT.replace("\"example\"", &format!("\"{name}\"")))?;
        fs::write(folder.join("ioc.db"), DATABASE)
    };
    lay_out().map_err(|cause| format!("cannot make `{}`: {cause}", folder.display()))?;
    let iocd = env::current_exe().map(|iocctl| iocctl.with_file_name("iocd")).unwrap_or_else(|_| "iocd".into());
    let start = if *service {
        format!("systemctl enable --now rtioc@{name}")
    } else {
        format!("cd {name} && {} st.cmd", iocd.display())
    };
    let _ = writeln!(io::stdout(), "Made {}/ with st.cmd and ioc.db. To start it:\n  {start}", folder.display());
    Ok(())
}

pub fn manuals(Manuals { share }: &Manuals) -> io::Result<()> {
    let create = |folder: &str, name: &str| {
        fs::create_dir_all(share.join(folder)).and_then(|()| fs::File::create(share.join(folder).join(name)))
    };
    for (name, mut command) in [("iocd", iocd::Options::command()), ("iocctl", super::Options::command())] {
        for (shell, folder, file) in [
            (Shell::Bash, "bash-completion/completions", name.to_owned()),
            (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
            (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
        ] {
            clap_complete::generate(shell, &mut command, name, &mut create(folder, &file)?);
        }
        fs::create_dir_all(share.join("man/man1"))?;
        clap_mangen::generate_to(command, share.join("man/man1"))?;
    }
    Ok(())
}
