//! What database editors and habit leave in sites' files.

use super::*;

#[test]
fn a_blank_address_where_none_can_go_is_no_link() {
    let ioc = TestIoc::load(r##"record(ao, a) { field(TSEL, "#C0 S0 @") field(DOL, b) field(DOL, "@") }"##);
    assert_eq!([ioc.text("a.TSEL"), ioc.text("a.DOL")], ["", ""]);
    assert!(refusal(r#"record(ao, a) { field(DOL, "@port") }"#).contains("DOL cannot hold a hardware address"));
    assert!(refusal(r##"record(ai, a) { field(INP, "#C0 S0 @") }"##).contains("DTYP names no hardware"));
}

#[test]
fn a_file_may_leave_the_buffers_of_an_asyn_record_empty_but_not_fill_them() {
    let load = |text| Builder::new().load_text("test.db", text, &Macros::default());
    assert_eq!(load(r#"record(asyn, a) { field(BOUT, "") field(BINP, "") }"#), Ok(()));
    assert!(load(r#"record(asyn, a) { field(BOUT, "text") }"#).is_err());
}
