//! The worked examples of the EPICS documents.

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::task::Poll;

use rtioc_db::records::Ai;
use rtioc_db::{Builder, Cycle, Device, Failed, Record, Transfer};
use rtioc_syntax::link::LinkText;

use crate::TestIoc;

#[test]
fn a_12_bit_card_reads_pressure_over_each_span() {
    static COUNT: AtomicI32 = AtomicI32::new(0);
    struct Card(&'static Ai);
    impl Device for Card {
        fn transfer(&self, _: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
            self.0.raw.rval.set(COUNT.load(Relaxed));
            Poll::Ready(Ok(Transfer::Raw))
        }

        fn raw_range(&self) -> Option<(f64, f64)> {
            Some((0.0, 4095.0))
        }
    }
    let mut builder = Builder::new();
    builder.add_device("card", |_: &'static Record, ai: &'static Ai, _: LinkText<'_>| {
        Ok(Box::new(Card(ai)) as Box<dyn Device>)
    });
    let mut ioc = TestIoc::load_with(builder, "record(ai, psi) { field(DTYP, card) field(LINR, LINEAR) }");
    let spans = [
        (0.0, 175.0, 4095, 175.0),
        (0.0, 350.0, 2048, 175.0),
        (-175.0, 175.0, 2048, 0.0),
        (-437.5, 437.5, 2867, 175.0),
    ];
    for (low, high, count, psi) in spans {
        COUNT.store(count, Relaxed);
        ioc.put("psi.EGUL", low);
        ioc.put("psi.EGUF", high);
        assert!((ioc.get("psi") - psi).abs() < (high - low) / 4095.0, "{} for {psi}", ioc.get("psi"));
    }
}

#[test]
fn a_type_j_thermocouple_at_3500_counts_reads_605_8_degrees() {
    let ioc = TestIoc::load(
        r#"record(ai, t) { field(DTYP, "Raw Soft Channel") field(INP, 3500) field(LINR, typeJdegC) field(PINI, YES) }"#,
    );
    assert!((ioc.get("t") - 605.8).abs() < 0.01);
}

#[test]
fn a_ramp_climbs_to_its_limit_and_starts_again() {
    let mut ioc = TestIoc::load(
        r#"record(ao, top) { field(DOL, 3) field(PINI, YES) }
           record(calc, ramp) { field(SCAN, "1 second") field(INPA, ramp) field(INPB, top) field(CALC, "A<B ? A+1 : 0") }"#,
    );
    for expected in [1.0, 2.0, 3.0, 0.0, 1.0] {
        assert_eq!(ioc.get("ramp"), expected);
        ioc.run(1, 1000);
    }
}

#[test]
fn an_interlock_holds_a_valve_shut_until_an_operator_overrides_it() {
    let mut ioc = TestIoc::load(
        r#"record(ai, left) { field(VAL, 1e-9) field(FLNK, permit) }
           record(ai, right) { field(VAL, 1e-9) field(FLNK, permit) }
           record(calc, permit) { field(INPA, left) field(INPB, right) field(CALC, "A<1e-6&&B<1e-6") field(PINI, YES) field(FLNK, valve) }
           record(bo, valve) { field(DOL, permit) field(OMSL, closed_loop) field(ZNAM, Shut) field(ONAM, Open) }"#,
    );
    assert_eq!(ioc.text("valve"), "Open");
    ioc.put("right", 1e-3);
    ioc.put("valve", "Open");
    assert_eq!(ioc.text("valve"), "Shut");
    ioc.put("valve.OMSL", "supervisory");
    ioc.put("valve", "Open");
    assert_eq!(ioc.text("valve"), "Open");
}

#[test]
fn an_output_pulls_its_calculation_and_that_its_input_before_it_writes() {
    let mut ioc = TestIoc::load(
        r#"record(ai, input) { field(INP, 20) }
           record(calc, sum) { field(INPA, "input PP") field(INPB, output.PACT) field(CALC, "A+B") }
           record(ao, output) { field(SCAN, ".1 second") field(DOL, "sum PP") field(OMSL, closed_loop) field(TPRO, 1)
               field(OUT, "sink PP") field(FLNK, after) }
           record(ai, sink) {} record(ai, after) {}"#,
    );
    let log = ioc.stepper.take_log();
    assert_eq!(log.split('\'').skip(1).step_by(2).collect::<Vec<_>>(), ["output", "sum", "input", "sink", "after"]);
    assert_eq!((ioc.get("sink"), ioc.get("output.PACT")), (21.0, 0.0));
}
