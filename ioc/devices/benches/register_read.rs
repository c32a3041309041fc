//! What a register read costs through a record's device support, beside a bare volatile read.

use std::hint::black_box;
use std::time::Instant;

use rtioc_db::Builder;
use rtioc_devices::Cards;
use rtioc_devices::regdev::RegDev;
use rtioc_drivers::{Device, Width, Window};
use rtioc_rt::clock::Clock;
use rtioc_syntax::macros::Macros;

const READS: u32 = 5_000_000;
const ROUNDS: usize = 9;
const RECORDS: [&str; 4] = ["longin", "ai", "bi", "mbbi"];

fn main() {
    let window = Window::anonymous(4096).expect("there is a page of memory");
    let bare = window.register(8, Width::U32).expect("it is inside");
    bare.write(1);
    let cards: &Cards = Box::leak(Box::default());
    cards.add("card", || Ok(Device::from_window("card", window))).expect("the name is free");
    let mut builder = Builder::new();
    RegDev::register(&mut builder, cards);
    let record = |kind| format!(r#"record({kind}, {kind}) {{ field(DTYP, regDev) field(INP, "@card:8 T=int32") }}"#);
    builder.load_text("bench.db", &RECORDS.map(record).concat(), &Macros::default()).expect("the records load");
    let db = builder.build(Clock::System).expect("the records start");

    let floor = median_ns(|| _ = black_box(black_box(&bare).read()));
    println!("bare volatile read {floor:6.2} ns");
    for name in RECORDS {
        let record = db.record(name).expect("it was loaded");
        let device = record.device().expect("it has a DTYP");
        let cost = db.with_lock_set(record, |cycle| {
            median_ns(|| assert!(matches!(black_box(device).transfer(cycle), std::task::Poll::Ready(Ok(_)))))
        });
        println!("{name:<18} {cost:6.2} ns, {:+.2} ns", cost - floor);
    }
}

fn median_ns(mut read: impl FnMut()) -> f64 {
    let mut rounds = [(); ROUNDS].map(|()| {
        let start = Instant::now();
        (0..READS).for_each(|_| read());
        start.elapsed().as_secs_f64() * 1e9 / f64::from(READS)
    });
    rounds.sort_by(f64::total_cmp);
    rounds[ROUNDS / 2]
}
