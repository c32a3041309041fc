//! What real-time threads call must not allocate.

use std::fmt;

use allocation_counter::measure;
use rtioc_syntax::calc::script::{Language, Script};
use rtioc_syntax::calc::{Program, Variables};
use rtioc_syntax::printf::Spec;
use rtioc_syntax::{link, number};

#[test]
fn recompiling_within_capacity_never_allocates() {
    let densest = ["+-A", "+A*-A", "+-A*-A^-A", "?A:-A", "?VAL:A<-A", ";A:=A", "+", "|A&A<A+A*A^-A"];
    for piece in densest {
        let text = format!("A{}", piece.repeat(160 / piece.len()));
        let mut program = Program::with_capacity(text.len()).clone();
        let allocations = measure(|| assert_eq!(program.recompile(text.as_bytes()).is_ok(), piece != "+"));
        assert_eq!(allocations.count_total, 0, "{text}");
    }
}

#[test]
fn scripts_compile_and_run_without_allocating() {
    struct Ones;
    impl Variables for Ones {
        fn get(&self, _: usize) -> f64 {
            1.0
        }
        fn set(&mut self, _: usize, _: f64) {}
        fn val(&self) -> f64 {
            1.0
        }
    }
    let densest = ["+-A", "?A", "?A:-A", "+@@1", ";AA:=A", "[A,A]", "+MAX-A", "+''"];
    let functions = ["+$P('%9.3e',A)", "+$S('1.5','%f')", "+$R($W('%hd',A),'%hd')", "+$E($T(MODBUS(STR(A))))"];
    for piece in densest.into_iter().chain(functions) {
        let text = format!("A{}", piece.repeat(79 / piece.len()));
        let mut script = Script::with_capacity(Language::Scalcout, text.len());
        let allocations = measure(|| {
            assert_eq!(script.recompile(text.as_bytes()), Ok(()), "{text}");
            assert!(script.run(&mut Ones, &mut ()).is_ok(), "{text}");
        });
        assert_eq!(allocations.count_total, 0, "{text}");
    }
}

#[test]
fn numbers_and_links_never_allocate() {
    struct Length(usize);
    impl fmt::Write for Length {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            self.0 += text.len();
            Ok(())
        }
    }
    let long = format!("0.{}", "3".repeat(2000));
    let allocations = measure(|| {
        let (value, mut length) = (number::parse_f64(long.as_bytes()).unwrap(), Length(0));
        number::write_f64(value, 17, &mut length).unwrap();
        Spec { precision: Some(900), conversion: b'f', ..Spec::default() }.write_f64(value, &mut length).unwrap();
        assert_eq!(length.0, 24 + 902);
        assert!(link::parse("a PP MS").is_ok() && link::parse("#C1 S2 @p").is_ok());
    });
    assert_eq!(allocations.count_total, 0);
}
