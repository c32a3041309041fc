//! Records that show the time.

use std::fmt::Write;
use std::task::Poll;

use jiff::fmt::{StdFmtWrite, strtime::BrokenDownTime};
use jiff::tz::TimeZone;
use rtioc_db::records::{Ai, Bo, Longin, Stringin};
use rtioc_db::{Builder, Cycle, Device, Failed, ShortText, Status, TimeStamp, Transfer, literal};

use super::{Simple, add};

/// The system's clock is the one source of time. It cannot fail, so there is never an error to count.
const PROVIDER: &[u8] = b"OS Clock";

pub(super) fn register(builder: &mut Builder) {
    add::<Ai, _>(builder, "Soft Timestamp", |fields, _| {
        Ok(Simple(move |cycle: &mut Cycle| {
            cycle.stamp_time();
            fields.val.set(cycle.record().time().seconds_since(TimeStamp::default()));
        }))
    });
    add::<Stringin, _>(builder, "Soft Timestamp", |fields, format| {
        let device = Formatted { fields, format: time_format(format), zone: TimeZone::system() };
        device.text_for(TimeStamp(1)).map(|_| device).map_err(|why| format!("bad time format: {why}"))
    });
    add::<Ai, _>(builder, "General Time", |fields, what| {
        expect(what, &["TIME"])?;
        Ok(Simple(move |cycle: &mut Cycle| fields.val.set(cycle.now().seconds_since(TimeStamp::default()))))
    });
    add::<Bo, _>(builder, "General Time", |_, what| expect(what, &["RSTERRCNT"]).map(|()| Simple(|_: &mut Cycle| {})));
    add::<Longin, _>(builder, "General Time", |fields, what| {
        expect(what, &["GETERRCNT"]).map(|()| Simple(move |_: &mut Cycle| fields.input.val.set(0)))
    });
    add::<Stringin, _>(builder, "General Time", |fields, what| {
        expect(what, &["BESTTCP", "TOPTCP", "BESTTEP"])?;
        Ok(Simple(move |cycle: &mut Cycle| {
            fields.val.set_text(PROVIDER);
            cycle.record().udf.set(false);
        }))
    });
}

/// Turns Base's fractions of a second (`%f`, `%06f`) into those of jiff (`%9f`, `%6f`).
pub fn time_format(format: &str) -> String {
    let mut pieces = format.split("%%").map(|piece| {
        let piece = piece.replace("%f", "%9f").replace("%0f", "%9f");
        (1..=9).fold(piece, |piece, digits| piece.replace(&format!("%0{digits}f"), &format!("%{digits}f")))
    });
    let first = pieces.next().unwrap_or_default();
    pieces.fold(first, |all, piece| all + "%%" + &piece)
}

fn expect(what: &str, choices: &[&str]) -> Result<(), String> {
    let is_known = choices.iter().any(|choice| choice.eq_ignore_ascii_case(what));
    is_known.then_some(()).ok_or_else(|| format!("the address is @{}", choices.join(" or @")))
}

struct Formatted {
    fields: &'static Stringin,
    format: String,
    zone: TimeZone,
}

impl Formatted {
    /// Allocates only to report a bad format, which binding has ruled out.
    fn text_for(&self, time: TimeStamp) -> Result<ShortText, jiff::Error> {
        let mut text = ShortText::default();
        if time == TimeStamp::default() {
            let _never_fails = text.write_str("<undefined>");
        } else {
            let moment = jiff::Timestamp::new(TimeStamp::EPOCH + i64::from(time.seconds()), time.nanoseconds() as i32)?;
            BrokenDownTime::from(&jiff::ZonedDateTime::new(moment, self.zone.clone()))
                .format(&self.format, StdFmtWrite(&mut text))?;
        }
        Ok(text)
    }
}

impl Device for Formatted {
    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        cycle.stamp_time();
        let text = self
            .text_for(cycle.record().time())
            .map_err(|_| cycle.fail(Status::Udf, Some(literal!("Bad time format"))))?;
        self.fields.val.set_text(text.as_bytes());
        cycle.record().udf.set(false);
        Poll::Ready(Ok(Transfer::Value))
    }
}
