//! Ports on real ptys and loopback sockets, with a client that follows a list of steps.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixListener;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use rtioc_drivers::ports::{Access, Client, Endpoint, Event, Failure, Handle, Port, Ports, Settings, Urgency};
use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};

const LONG: Duration = Duration::from_secs(20);
const SHORT: Duration = Duration::from_millis(30);

type Outcome = Result<Vec<u8>, Failure>;

/// Sends its query, and reads up to a newline or the end of the exchange.
struct Query {
    query: Vec<u8>,
    urgency: Urgency,
    timeout: Duration,
    reply: Vec<u8>,
    done: Sender<Outcome>,
}

impl Client for Query {
    fn notify(&mut self, event: Event<'_>, port: &mut Access<'_>) {
        let outcome = match event {
            Event::Woken => return port.acquire(self.urgency),
            Event::Granted => return port.write(self.timeout),
            Event::Done => return port.read(self.timeout),
            Event::Input { bytes, is_end } => {
                self.reply.extend(bytes);
                if !is_end && !bytes.ends_with(b"\n") {
                    return port.read(self.timeout);
                }
                Ok(std::mem::take(&mut self.reply))
            }
            Event::Failed(failure) => Err(failure),
            _ => return,
        };
        port.release();
        self.done.send(outcome).unwrap();
    }

    fn output(&self) -> &[u8] {
        &self.query
    }
}

struct Asker(Handle, Receiver<Outcome>);

impl Asker {
    fn new(port: &'static Port, query: &[u8], urgency: Urgency, timeout: Duration) -> Self {
        let (done, outcomes) = channel();
        Self(port.join(0, Query { query: query.to_vec(), urgency, timeout, reply: Vec::new(), done }), outcomes)
    }

    fn ask(&self) -> Outcome {
        self.0.wake();
        self.1.recv_timeout(2 * LONG).unwrap()
    }
}

fn port_to(endpoint: Result<Endpoint, String>) -> &'static Port {
    Box::leak(Box::new(Ports::new(|_| {}))).add("p", endpoint.unwrap(), Settings::default()).unwrap()
}

fn ping(port: &'static Port) -> Asker {
    Asker::new(port, b"ping\n", Urgency::Low, LONG)
}

fn pty() -> (File, &'static Port) {
    let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    unlockpt(&master).unwrap();
    let port = port_to(Endpoint::serial(ptsname(&master, []).unwrap().to_str().unwrap()));
    eventually(|| port.is_connected());
    // A port outlives its test. Were the pty's number set free, it would reopen another test's and take its input.
    std::mem::forget(master.try_clone().unwrap());
    (master.into(), port)
}

fn listener() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

fn shout_back(device: impl Read + Write, lines: usize) {
    let mut device = BufReader::new(device);
    for _ in 0..lines {
        let mut line = Vec::new();
        device.read_until(b'\n', &mut line).unwrap();
        device.get_mut().write_all(&line.to_ascii_uppercase()).unwrap();
    }
}

fn eventually(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + LONG;
    while !condition() {
        assert!(Instant::now() < deadline);
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[test]
fn a_query_gets_its_reply_over_every_medium() {
    let (master, on_pty) = pty();
    std::thread::spawn(move || shout_back(&master, 1));
    let (tcp, address) = listener();
    let by_name = address.replace("127.0.0.1", "localhost");
    std::thread::spawn(move || shout_back(tcp.accept().unwrap().0, 1));
    let folder = tempfile::tempdir().unwrap();
    let unix = UnixListener::bind(folder.path().join("s")).unwrap();
    std::thread::spawn(move || shout_back(unix.accept().unwrap().0, 1));
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    let texts =
        [by_name, format!("unix://{}/s", folder.path().display()), format!("{} UDP", udp.local_addr().unwrap())];
    std::thread::spawn(move || udp.send_to(b"PING\n", udp.recv_from(&mut [0; 9]).unwrap().1));
    for port in texts.iter().map(|text| port_to(Endpoint::socket(text))).chain([on_pty]) {
        assert_eq!(ping(port).ask().unwrap(), b"PING\n", "{}", port.endpoint());
        eventually(|| port.stats.round_trip.snapshot().count() == 1);
    }
}

#[test]
fn http_connects_for_each_exchange_and_its_reply_ends_with_the_connection() {
    let (server, address) = listener();
    std::thread::spawn(move || {
        for mut client in server.incoming().flatten() {
            client.read_exact(&mut [0; 5]).and_then(|()| client.write_all(b"page")).unwrap();
        }
    });
    let asker = ping(port_to(Endpoint::socket(&format!("{address} HTTP"))));
    assert_eq!([asker.ask(), asker.ask()], [Ok(b"page".to_vec()), Ok(b"page".to_vec())]);
}

#[test]
fn clients_get_the_port_by_urgency_and_then_in_the_order_of_their_calls() {
    let (master, port) = pty();
    let urgencies = [Urgency::Low, Urgency::Low, Urgency::High, Urgency::Low, Urgency::Medium];
    let askers: Vec<_> =
        (b'0'..).zip(urgencies).map(|(name, urgency)| Asker::new(port, &[name, b'\n'], urgency, LONG)).collect();
    let mut lines = BufReader::new(&master).lines().map(Result::unwrap);
    askers[0].0.wake();
    assert_eq!(lines.next().unwrap(), "0");
    askers[1..].iter().rev().for_each(|asker| asker.0.wake());
    eventually(|| port.clients() == (5, 4));
    let order: String = (0..4).map(|_| ((&master).write_all(b"\n").unwrap(), lines.next().unwrap()).1).collect();
    assert_eq!(order, "2431");
}

#[test]
fn a_late_reply_is_not_taken_for_the_next_one_however_much_input_waits() {
    let (mut master, port) = pty();
    assert_eq!(Asker::new(port, b"slow\n", Urgency::Low, SHORT).ask(), Err(Failure::Timeout));
    master.read_exact(&mut [0; 5]).unwrap();
    master.write_all(&b"late\n".repeat(2000)).unwrap();
    std::thread::spawn(move || shout_back(&master, 1));
    assert_eq!(ping(port).ask().unwrap(), b"PING\n");
    assert_eq!(port.stats.reply_timeouts.load(Relaxed), 1);
}

#[test]
fn a_long_message_goes_whole_and_one_that_the_device_does_not_take_times_out() {
    let (master, port) = pty();
    let long = [b"abc".repeat(100_000), b"\n".to_vec()].concat();
    let device = std::thread::spawn(move || (shout_back(&master, 1), master));
    assert_eq!(Asker::new(port, &long, Urgency::Low, LONG).ask().unwrap(), long.to_ascii_uppercase());
    let _still_open = device.join().unwrap();
    assert_eq!(Asker::new(port, &long, Urgency::Low, SHORT).ask(), Err(Failure::Timeout));
    assert_eq!(port.stats.write_timeouts.load(Relaxed), 1);
}

#[test]
fn a_port_whose_device_is_absent_or_hangs_up_fails_at_once_and_recovers_alone() {
    let (server, address) = listener();
    drop(server);
    let port = port_to(Endpoint::socket(&address));
    let asker = ping(port);
    assert_eq!(asker.ask(), Err(Failure::Disconnected));
    eventually(|| port.fault() == "Connection refused");
    let server = TcpListener::bind(&address).unwrap();
    let mut first = server.accept().unwrap().0;
    eventually(|| port.is_connected());
    std::thread::spawn(move || first.read_exact(&mut [0; 5]));
    assert_eq!(asker.ask(), Err(Failure::Disconnected));
    std::thread::spawn(move || shout_back(server.accept().unwrap().0, 1));
    assert_eq!(asker.ask().unwrap(), b"PING\n");
}

#[test]
fn options_reach_the_tty_and_a_refused_one_changes_nothing() {
    let (master, port) = pty();
    for (key, value) in [("baud", "250000"), ("parity", "odd"), ("bits", "7"), ("stop", "2"), ("IXON", "Y")] {
        port.set_option(key, value).unwrap();
        assert_eq!(port.option(key).unwrap(), value);
    }
    let modes = rustix::termios::tcgetattr(&master).unwrap();
    assert_eq!(modes.output_speed(), 250_000);
    assert!(modes.control_modes.contains(rustix::termios::ControlModes::CSTOPB));
    assert!(port.set_option("rs485_enable", "Y").unwrap_err().contains("no RS-485 mode"));
    assert_eq!(port.option("rs485_enable").unwrap(), "N");
    assert!(port.set_option("bits", "9").unwrap_err().contains("5, 6, 7, 8"));
    assert!(port.set_option("buad", "1").unwrap_err().contains("no option `buad`"));
}

#[test]
fn a_new_host_takes_effect_at_once() {
    let ((_old, old_address), (new, new_address)) = (listener(), listener());
    let port = port_to(Endpoint::socket(&old_address));
    eventually(|| port.is_connected());
    port.set_option("hostInfo", &new_address).unwrap();
    let device = new.accept().unwrap().0;
    std::thread::spawn(move || shout_back(device, 1));
    assert_eq!(ping(port).ask().unwrap(), b"PING\n");
}
