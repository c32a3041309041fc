//! A simulated plant: a first-order process with a noisy sensor, behind an ivshmem card.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rtioc_drivers::ivshmem::Server;
use rtioc_drivers::{Register, RegisterError, Width};
use rtioc_rt::clock;
use rtioc_rt::thread::{self, Class, Spec};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// Simulate a first-order process behind a card, which interrupts 1,000 times a second
///
/// Registers: 0x00 the measurement and 0x40 the drive (int32, 0 to 10000); 0x04 counts the samples (uint32);
/// 0x08 is when the interrupt was raised (uint64, nanoseconds of CLOCK_MONOTONIC).
#[derive(clap::Args)]
pub struct Options {
    /// Where the card listens, for ivshmemConfigure
    #[arg(default_value = "plant.sock")]
    socket: PathBuf,
    /// Stop when standard input ends, as well as on a signal
    #[arg(long)]
    until_eof: bool,
}

const PERIOD_NS: u64 = 1_000_000;
const TIME_CONSTANT_S: f64 = 0.25;
const FULL_SCALE: f64 = 10_000.0;
/// The most that the sensor errs by, in counts.
const NOISE: f64 = 15.0;
/// Below the IOC's interrupt threads, which can then answer at once even on the plant's CPU.
const PRIORITY: u8 = 40;

pub fn run(options: &Options) -> io::Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    if options.until_eof {
        let stop = Arc::clone(&stop);
        std::thread::spawn(move || {
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
            stop.store(true, Relaxed);
        });
    }
    let card = Card::new(Server::bind(&options.socket, 4096, 1)?).map_err(io::Error::other)?;
    let spec = Spec { name: "plant".to_owned(), class: Class::RealTime { priority: PRIORITY } };
    let simulation = thread::spawn(spec, move || card.simulate(&stop))?;
    writeln!(io::stdout(), "The plant is listening at {}", options.socket.display())?;
    simulation.join().map_err(|_| io::Error::other("the simulation failed"))
}

struct Card {
    server: Server,
    measurement: Register,
    samples: Register,
    raised_at: Register,
    drive: Register,
}

impl Card {
    fn new(server: Server) -> Result<Self, RegisterError> {
        let window = server.window();
        Ok(Self {
            measurement: window.register(0x00, Width::U32)?,
            samples: window.register(0x04, Width::U32)?,
            raised_at: window.register(0x08, Width::U64)?,
            drive: window.register(0x40, Width::U32)?,
            server,
        })
    }

    fn simulate(&self, stop: &AtomicBool) {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut level, mut last_ns) = (0.0, clock::monotonic_ns());
        while !stop.load(Relaxed) {
            clock::sleep_until((last_ns / PERIOD_NS + 1) * PERIOD_NS);
            let now_ns = clock::monotonic_ns();
            let drive = f64::from(self.drive.read() as i32).clamp(0.0, FULL_SCALE);
            level += (drive - level) * (1.0 - (-((now_ns - last_ns) as f64) / 1e9 / TIME_CONSTANT_S).exp());
            last_ns = now_ns;

            let measured = level + NOISE * (random.f64() - random.f64());
            self.measurement.write(measured.round() as i64 as u64);
            self.raised_at.write(clock::monotonic_ns());
            self.samples.publish(self.samples.read() + 1);
            self.server.ring(0);
        }
    }
}
