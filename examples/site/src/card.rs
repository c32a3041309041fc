//! Device support for a simulated 12-bit card. Each signal's output is wired to its input, and interrupts when written.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::task::Poll;

use rtioc::db::records::{Ai, Ao};
use rtioc::db::{
    Address, Builder, Cycle, Device, Failed, InterruptSource, LinkText, Record, Status, Transfer, literal,
};

const FULL_SCALE: i32 = 4095;
const RAW_RANGE: (f64, f64) = (0.0, FULL_SCALE as f64);
const SETTLING_SECONDS: f64 = 0.05;

pub fn register(builder: &mut Builder) {
    builder.add_device::<Ao>("Loopback", |_: &Record, fields, address: LinkText<'_>| {
        Ok(Box::new(Output { fields, signal: Signal::at(address)? }) as Box<dyn Device>)
    });
    for (name, settles) in [("Loopback", false), ("Loopback Settled", true)] {
        builder.add_device::<Ai>(name, move |_: &Record, fields, address: LinkText<'_>| {
            Ok(Box::new(Input { fields, signal: Signal::at(address)?, settles }) as Box<dyn Device>)
        });
    }
}

struct Signal {
    count: AtomicI32,
    written: &'static InterruptSource,
}

impl Signal {
    fn at(address: LinkText<'_>) -> Result<&'static Self, String> {
        static CARD: LazyLock<[Signal; 4]> = LazyLock::new(|| {
            std::array::from_fn(|index| Signal {
                count: AtomicI32::new(FULL_SCALE / 5),
                written: InterruptSource::new(format!("loopback {index}")),
            })
        });
        match address {
            LinkText::Hardware(Address::Vme { card: 0, signal: signal @ 0..4, .. }) => Ok(&CARD[signal as usize]),
            _ => Err("the address must be from `#C0 S0` to `#C0 S3`".into()),
        }
    }
}

struct Output {
    fields: &'static Ao,
    signal: &'static Signal,
}

impl Device for Output {
    /// Starts from what the card is putting out, so that a restart moves nothing.
    fn init(&self, _: &mut Cycle) -> Result<Option<Transfer>, String> {
        self.fields.raw.rval.set(self.signal.count.load(Relaxed));
        Ok(Some(Transfer::Raw))
    }

    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        let count @ 0..=FULL_SCALE = self.fields.raw.rval.get() else {
            return Poll::Ready(Err(cycle.fail(Status::HwLimit, Some(literal!("beyond 12 bits")))));
        };
        self.signal.count.store(count, Relaxed);
        self.signal.written.request();
        Poll::Ready(Ok(Transfer::Raw))
    }

    fn raw_range(&self) -> Option<(f64, f64)> {
        Some(RAW_RANGE)
    }

    fn report(&self) -> String {
        format!("count {}", self.signal.count.load(Relaxed))
    }
}

struct Input {
    fields: &'static Ai,
    signal: &'static Signal,
    /// Whether a reading takes time, which makes the record asynchronous.
    settles: bool,
}

impl Device for Input {
    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        if self.settles && !cycle.is_resumed() {
            cycle.resume_after(SETTLING_SECONDS);
            return Poll::Pending;
        }
        self.fields.raw.rval.set(self.signal.count.load(Relaxed));
        Poll::Ready(Ok(Transfer::Raw))
    }

    fn interrupt_source(&self) -> Option<&'static InterruptSource> {
        Some(self.signal.written)
    }

    fn raw_range(&self) -> Option<(f64, f64)> {
        Some(RAW_RANGE)
    }
}
