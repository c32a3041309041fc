//! A panic or a failed allocation in device support ends the IOC, with its outputs safe. This program runs a copy of
//! itself as that IOC.

use std::process::{Command, Stdio};
use std::task::Poll;
use std::{env, fs};

use rtioc::Application;
use rtioc::db::records::Longout;
use rtioc::db::{Cycle, Device, Failed, LinkText, Record, Transfer};

const DATABASE: &str = r#"
    record(longout, drive) { field(DTYP, Brittle) field(SCAN, ".1 second") field(VAL, $(N)) info(safeValue, 7) }
    record(longout, dac) { field(DTYP, regDev) field(OUT, "@card:0 T=int8") info(safeValue, 5) }"#;
const PANICS: i32 = 13;
const ALLOCATES: i32 = 14;

/// It fails with its record active, which is the worst moment.
struct Brittle(&'static Longout);

impl Device for Brittle {
    fn transfer(&self, _: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        assert_ne!(self.0.output.val.get(), PANICS, "the device is broken");
        if self.0.output.val.get() == ALLOCATES {
            std::hint::black_box(vec![0u8; 1 << 60]);
        }
        println!("the device got {}", self.0.output.val.get());
        Poll::Ready(Ok(Transfer::Value))
    }
}

fn bind(_: &'static Record, fields: &'static Longout, _: LinkText<'_>) -> Result<Box<dyn Device>, String> {
    Ok(Box::new(Brittle(fields)))
}

fn main() {
    if env::args().any(|argument| argument == "st.cmd") {
        Application::default().support(|builder| builder.add_device::<Longout>("Brittle", bind)).iocd();
    }
    check("a panic", PANICS, "the device is broken");
    check("a failed allocation", ALLOCATES, "memory allocation of");
}

fn check(mishap: &str, value: i32, message: &str) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("main.db"), DATABASE).unwrap();
    fs::write(folder.path().join("card"), [0; 8]).unwrap();
    let script = format!("mmapConfigure card 0 8 ./card\ndbLoadRecords main.db N={value}\niocInit\n");
    fs::write(folder.path().join("st.cmd"), script).unwrap();
    let loopback =
        include_str!("loopback.env").lines().filter(|line| !line.starts_with('#')).flat_map(str::split_whitespace);
    let mut ioc = Command::new("timeout");
    ioc.arg("60").arg(env::current_exe().unwrap()).args(["-S", "st.cmd"]).current_dir(&folder).stdin(Stdio::null());
    let done = ioc.envs(loopback.filter_map(|word| word.split_once('='))).output().unwrap();
    let console = String::from_utf8_lossy(&[done.stdout, done.stderr].concat()).into_owned();
    assert!(console.contains(message) && console.contains("the device got 7"), "{console}");
    assert_eq!(done.status.code(), Some(70), "{console}");
    assert_eq!(fs::read(folder.path().join("card")).unwrap()[0], 5);
    println!("{mishap} on a scan thread ends the IOC with its outputs safe ... ok");
}
