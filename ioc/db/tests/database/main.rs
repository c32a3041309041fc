//! The database, entered as users enter it: through the text of files, and puts and reads of fields.

mod base_faults;
mod documents;
mod flight;
mod leftovers;
mod limits;
mod loops;
mod monitors;
mod racing;
mod safe;
mod scanning;
mod scripted;
mod synapps;

use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use rtioc_db::{
    Builder, Channel, Database, FieldType, OwnedValues, Progress, Put, PutData, PutError, Severity, Stamp, Status,
    Stepper, Values,
};
use rtioc_rt::clock::{Clock, ManualClock};
use rtioc_syntax::macros::Macros;

/// A database on a manual clock, whose threads' work the test does.
struct TestIoc {
    db: &'static Database,
    clock: &'static ManualClock,
    stepper: Stepper,
}

const YEAR_2020_NS: i64 = 1_577_836_800_000_000_000;

fn build(mut builder: Builder, text: &str, clock: Clock) -> Result<&'static Database, String> {
    let built = builder.load_text("test.db", text, &Macros::default()).and_then(|()| builder.build(clock));
    built.map_err(|errors| errors.iter().map(ToString::to_string).collect())
}

fn refusal(text: &str) -> String {
    build(Builder::new(), text, Clock::System).err().expect("the database is refused")
}

fn numbers(channel: Channel) -> (Vec<f64>, Stamp) {
    let read = channel.read(FieldType::Double, usize::MAX, |values, stamp| match values {
        Values::Double(numbers) => (numbers.to_vec(), stamp),
        _ => unreachable!("doubles were asked for"),
    });
    read.expect("the field is a number")
}

impl TestIoc {
    fn load(text: &str) -> Self {
        Self::load_with(Builder::new(), text)
    }

    fn load_with(builder: Builder, text: &str) -> Self {
        let clock = Box::leak(Box::new(ManualClock::new()));
        clock.set_wall_ns(YEAR_2020_NS);
        let db = build(builder, text, Clock::Manual(clock)).unwrap_or_else(|errors| panic!("{errors}"));
        let mut stepper = db.start_without_threads();
        db.run();
        stepper.step();
        Self { db, clock, stepper }
    }

    fn channel(&self, name: &str) -> Channel {
        self.db.channel(name).unwrap_or_else(|| panic!("there is no {name}"))
    }

    fn try_put(&mut self, name: &str, value: impl ToString) -> Result<(), PutError> {
        let result = self.db.put(self.channel(name), &PutData::Text(value.to_string().into_bytes()));
        self.stepper.step();
        result
    }

    fn put(&mut self, name: &str, value: impl ToString) {
        self.try_put(name, value).unwrap_or_else(|why| panic!("{name}: {why}"));
    }

    /// Starts a put-callback. Its result arrives when it completes.
    fn start_put(&mut self, name: &str, value: f64) -> Receiver<Result<(), PutError>> {
        let (done, result) = channel();
        let reply = Box::new(move |progress| {
            if let Progress::Done(result) = progress {
                done.send(result).expect("the test is listening");
            }
        });
        self.db.queue_put(Put {
            channel: self.channel(name),
            data: PutData::Values(OwnedValues::Double(vec![value])),
            wait: true,
            reply,
        });
        self.stepper.step();
        result
    }

    fn get(&self, name: &str) -> f64 {
        numbers(self.channel(name)).0[0]
    }

    fn text(&self, name: &str) -> String {
        self.channel(name).to_text()
    }

    fn alarm(&self, name: &str) -> (Status, Severity) {
        let record = self.channel(name).record();
        (record.stat.get(), record.sevr.get())
    }

    /// Lets `steps` intervals of `milliseconds` pass.
    fn run(&mut self, steps: u32, milliseconds: u64) {
        for _ in 0..steps {
            self.clock.advance(Duration::from_millis(milliseconds));
            self.stepper.step();
        }
    }
}
