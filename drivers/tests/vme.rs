//! The bridge drivers, each on the model of its chip.

use rtioc_drivers::vme::model::{Card, Chip, Crate};
use rtioc_drivers::vme::{Bus, Region, Request, Space, Wiring};
use rtioc_drivers::{Fault, Swap, Width};

fn on_both_chips(test: impl Fn(&Crate, &Bus)) {
    for chip in [Chip::Tsi148, Chip::Universe] {
        println!("{chip:?}");
        let (front, bus) = Crate::power_up(chip).unwrap();
        test(&front, &bus);
    }
}

fn region(space: Space, address: u64) -> Region {
    Region::new(space, address, 0x100).unwrap()
}

#[test]
fn each_space_is_apart_and_big_endian_at_every_width() {
    on_both_chips(|front, bus| {
        let places = [(Space::A16, 0xff00), (Space::A24, 0xff00), (Space::Csr, 0xff00), (Space::A32, 0xffff_ff00)];
        let mut windows = Vec::new();
        for (slot, (space, address)) in (2..).zip(places) {
            front.add(slot, Card::memory(region(space, address)).unwrap()).unwrap();
            let window = bus.window(region(space, address)).unwrap();
            window.write(0xf8, Width::U64, 0x1122_3344_5566_7700 + slot as u64).unwrap();
            windows.push((slot as u64, window));
        }
        for (slot, window) in windows {
            let reads = [(0xf8, Width::U32), (0xfa, Width::U16), (0xfc, Width::U8), (0xff, Width::U8)];
            assert_eq!(reads.map(|(at, width)| window.read(at, width).unwrap()), [0x1122_3344, 0x3344, 0x55, slot]);
            assert_eq!(window.read(0xf8, Width::U64), Ok(0x1122_3344_5566_7700 + slot));
        }
    });
}

#[test]
fn a_d16_card_refuses_a_d32_cycle() {
    on_both_chips(|front, bus| {
        front.add(2, Card::xy220(0xc800)).unwrap();
        let card = bus.window(region(Space::A16, 0xc800)).unwrap();
        assert_eq!((card.read(0x84, Width::U32), card.read(0x84, Width::U16)), (Err(Fault::BusError), Ok(0)));
    });
}

#[test]
fn a_bridge_that_has_been_reset_gives_faults_and_not_all_ones() {
    on_both_chips(|front, bus| {
        front.add(2, Card::xy220(0xc800)).unwrap();
        let card = bus.window(region(Space::A16, 0xc800)).unwrap();
        front.reset_bridge();
        assert_eq!(
            (card.read(0x84, Width::U16), card.write(0x84, Width::U16, 1)),
            (Err(Fault::Gone), Err(Fault::Gone))
        );
    });
}

#[test]
fn a_bus_error_goes_to_the_thread_that_caused_it() {
    on_both_chips(|front, bus| {
        front.add(2, Card::memory(region(Space::A24, 0)).unwrap()).unwrap();
        std::thread::scope(|scope| {
            for (address, expected) in [(0, Ok(())), (0x100, Err(Fault::BusError))].repeat(2) {
                let window = bus.window(region(Space::A24, address)).unwrap();
                scope.spawn(move || {
                    for _ in 0..5000 {
                        // All ones is also what a failed read gives.
                        assert_eq!(window.write(0, Width::U16, 0xffff), expected);
                        assert_eq!(window.read(0, Width::U16), expected.map(|()| 0xffff));
                    }
                });
            }
        });
    });
}

#[test]
fn windows_run_out_and_an_unused_one_serves_again() {
    on_both_chips(|front, bus| {
        let far = |number: u64| region(Space::A32, number << 28);
        let mut windows = Vec::new();
        let refusal = loop {
            let number = windows.len();
            front.add(2 + number, Card::memory(far(number as u64)).unwrap()).unwrap();
            match bus.window(far(number as u64)) {
                Ok(window) => windows.push(window),
                Err(refusal) => break refusal.to_string(),
            }
            windows[number].write(0, Width::U8, number as u64).unwrap();
        };
        let count = windows.len() as u64;
        assert!(count >= 7 && refusal.ends_with("of the bridge's are in use"), "{refusal}");
        windows.drain(1..3);
        assert_eq!(bus.window(far(count)).unwrap().read(0, Width::U8), Ok(0));
        assert_eq!(bus.window(far(2)).unwrap().read(0, Width::U8), Ok(2));
        assert_eq!(windows.last().unwrap().read(0, Width::U8), Ok(count - 1));
        let huge = bus.window(Region::new(Space::A32, 0, 1 << 30).unwrap()).unwrap_err();
        assert!(huge.to_string().contains("does not fit"), "{huge}");
    });
}

#[test]
fn each_interrupt_reaches_its_own_vector_once() {
    on_both_chips(|front, bus| {
        (2..5).for_each(|slot| front.add(slot, Card::memory(region(Space::A16, 0)).unwrap()).unwrap());
        let wiring = Wiring { level: 3, vector: 0x40, rearm: None };
        let device = bus.device("card", region(Space::A16, 0), Swap::NONE, wiring).unwrap();
        let mut interrupts = [0, 0x41, 0x7ff].map(|number| device.interrupt(number).unwrap());
        assert!(device.interrupt(0x840).unwrap_err().to_string().contains("a level from 1 to 7"));
        bus.start(1).unwrap();
        for _ in 0..100 {
            for (slot, level, vector) in [(2, 3, 0x40), (3, 3, 0x41), (4, 7, 0xff)] {
                front.trigger(slot, Request::new(level, vector)).unwrap();
            }
            assert_eq!(interrupts.each_mut().map(|interrupt| interrupt.wait().unwrap()), [1; 3]);
        }
    });
}
