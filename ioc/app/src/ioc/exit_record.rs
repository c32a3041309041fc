//! `PREFIX:exit`, which softIoc's `-x` promises: processing it stops the IOC.

use std::task::Poll;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rtioc_db::records::Longout;
use rtioc_db::{Builder, Cycle, Device, Failed, Record, Status, Transfer};
use rtioc_syntax::Diagnostic;
use rtioc_syntax::link::LinkText;
use rtioc_syntax::macros::Macros;

const SUPPORT: &str = "IOC Exit";

pub fn load(builder: &mut Builder, prefix: &str) -> Result<(), Vec<Diagnostic>> {
    let bind = |_: &'static Record, _: &'static Longout, _: LinkText<'_>| Ok(Box::new(Exit) as Box<dyn Device>);
    builder.add_device::<Longout>(SUPPORT, bind);
    let name = format!("{}:exit", prefix.trim_end_matches(':'));
    let text = format!("record(longout, \"{name}\") {{ field(DTYP, \"{SUPPORT}\") field(DESC, \"Stops the IOC\") }}");
    builder.load_text("-x", &text, &Macros::default())
}

struct Exit;

impl Device for Exit {
    /// The signal hands the work to an ordinary thread, whichever thread processes the record.
    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        let sent = kill(Pid::this(), Signal::SIGTERM);
        Poll::Ready(sent.map(|()| Transfer::Value).map_err(|_| cycle.fail(Status::Write, None)))
    }
}
