//! A real-time EPICS IOC for Linux.
//!
//! A site adds its own shell commands and device support by building its own `iocd`:
//!
//! ```no_run
//! use rtioc::shell::{Command, Kind, Parameter};
//!
//! #[global_allocator]
//! static ALLOCATOR: rtioc::rt::alloc_guard::CountingAllocator = rtioc::rt::alloc_guard::CountingAllocator;
//!
//! const GREET: Command = Command::new(
//!     "greet",
//!     "Says hello.",
//!     &[Parameter::required("name", Kind::Text, "whom to greet")],
//!     |shell, args| Ok(writeln!(shell.out, "Hello, {}", args.text(0))?),
//! );
//!
//! fn main() {
//!     rtioc::Application::default().command(GREET).iocd()
//! }
//! ```

pub use rtioc_app::{Application, Ioc, shell};
pub use {rtioc_db as db, rtioc_drivers as drivers, rtioc_rt as rt};
