//! The example, run with its own `st.cmd` and driven through its shell.

use std::io::{BufRead, BufReader, Lines, Write};
use std::net::TcpListener;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

#[test]
fn the_routines_compute() {
    let mut ioc = Ioc::start();
    ioc.run("dbpf length.B 4\ndbpf average.PROC 1");
    ioc.wait_for("length", "5");
    ioc.wait_for("average.VALA", "3");
}

#[test]
fn an_output_starts_from_the_card_and_interrupts_its_input() {
    let mut ioc = Ioc::start();
    ioc.wait_for("drive", "2");
    ioc.run("dbpf drive 4");
    ioc.wait_for("sense", "40");
    assert!(ioc.run("dbior Loopback 1").contains("drive count 1638"));
}

#[test]
fn a_count_beyond_the_cards_range_is_an_alarm_and_is_not_written() {
    let mut ioc = Ioc::start();
    ioc.run("dbpf drive 11");
    ioc.wait_for("drive.STAT", "\"HWLIMIT\"");
    assert!(ioc.run("dbior Loopback 1").contains("drive count 819"));
}

#[test]
fn a_slow_input_completes_later() {
    let mut ioc = Ioc::start();
    ioc.run("dbpf settled.PROC 1");
    ioc.wait_for("settled", "819");
    ioc.wait_for("settled.PACT", "0");
}

#[test]
fn a_peak_is_held_until_it_is_reset() {
    let mut ioc = Ioc::start();
    ioc.run("dbpf drive 8");
    ioc.wait_for("highest.SEVR", "\"MINOR\"");
    ioc.run("dbpf drive 4");
    ioc.wait_for("sense", "40");
    ioc.run("dbpf highest.PROC 1");
    ioc.wait_for("highest", "80");
    ioc.run("dbpf highest.RSET 1");
    ioc.wait_for("highest", "40");
    ioc.wait_for("highest.SEVR", "\"NO_ALARM\"");
}

struct Ioc {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Ioc {
    fn start() -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut process = Command::new(env!("CARGO_BIN_EXE_site-iocd"))
            .arg("st.cmd")
            .current_dir(env!("CARGO_MANIFEST_DIR"))
            .env("EPICS_CA_SERVER_PORT", port.to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut ioc = Self { output: BufReader::new(process.stdout.take().unwrap()).lines(), process };
        ioc.run("");
        ioc
    }

    fn run(&mut self, commands: &str) -> String {
        writeln!(self.process.stdin.as_ref().unwrap(), "{commands}\necho finished").unwrap();
        let lines = std::iter::repeat_with(|| self.output.next().expect("the IOC has ended").unwrap());
        lines.take_while(|line| !line.ends_with("finished")).map(|line| line + "\n").collect()
    }

    fn wait_for(&mut self, name: &str, expected: &str) {
        let start = Instant::now();
        loop {
            let shown = self.run(&format!("dbgf {name}"));
            if shown.split_whitespace().skip_while(|word| !word.starts_with("DBF_")).nth(1) == Some(expected) {
                return;
            }
            assert!(start.elapsed() < Duration::from_secs(20), "{name} is not {expected}: {shown}");
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for Ioc {
    fn drop(&mut self) {
        // Waiting closes its input, and that ends it.
        let _ = self.process.wait();
    }
}
