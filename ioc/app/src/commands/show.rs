//! Values laid out as Base lays them out, since sites' scripts read the output of `dbgf` and `dbpr`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rtioc_db::{Channel, ConvertError, FieldType, TimeStamp, Values};
use rtioc_syntax::escape::{self, escape};
use rtioc_syntax::printf::Spec;

/// The lines that `dbgf` prints.
pub fn typed_value(channel: Channel) -> Result<String, ConvertError> {
    let shown_type = match channel.field_type() {
        FieldType::Enum => FieldType::String,
        other => other,
    };
    // A link or an expression can be longer than a string's 39 characters, and a cut one would mislead.
    let (count, cells) = match channel.characters() {
        Some(_) if shown_type == FieldType::String => (1, vec![quoted(channel.to_text().as_bytes())]),
        _ => channel.read(shown_type, usize::MAX, |values, _| (values.len(), cells(values)))?,
    };
    let name = format!("{shown_type:?}").to_uppercase();
    let title = match count {
        0 => format!("DBF_{name}[0]: (empty)"),
        1 => format!("DBF_{name}: "),
        _ => format!("DBF_{name}[{count}]: "),
    };
    Ok(columns([title].into_iter().chain(cells), 10))
}

/// Pads each cell to the next tab stop, and wraps at 80 columns.
pub fn columns(cells: impl IntoIterator<Item = String>, tab: usize) -> String {
    const WIDTH: usize = 80;
    let (mut text, mut column) = (String::new(), 0);
    for cell in cells {
        let len = cell.chars().count();
        if column > 0 && column + len > WIDTH {
            text.push('\n');
            column = 0;
        }
        let padded = (len + 1).next_multiple_of(tab);
        text.extend(cell.chars().chain(std::iter::repeat_n(' ', padded - len)));
        column += padded;
    }
    text + "\n"
}

/// A field's whole value on one line, as `dbpr` and `dbl` print it. An array is only described.
pub fn plain_value(channel: Channel) -> String {
    let real = |digits| channel.read(FieldType::Double, 1, |values, _| reals(values, digits).concat());
    match channel.field_type() {
        _ if channel.capacity() > 1 => {
            format!("(up to {} elements)", channel.capacity())
        }
        FieldType::Double => real(15).unwrap_or_default(),
        FieldType::Float => real(7).unwrap_or_default(),
        _ => one_line(&channel.to_text()),
    }
}

/// A record's time stamp, in the local zone.
pub fn time_text(time: TimeStamp) -> String {
    if time == TimeStamp::default() {
        return "<undefined>".to_owned();
    }
    let since_1970 = Duration::new((TimeStamp::EPOCH + i64::from(time.seconds())) as u64, time.nanoseconds());
    local_time(UNIX_EPOCH + since_1970, "%Y-%m-%d %H:%M:%S.%9f")
}

/// `time` in the local zone, in a form of strftime.
pub fn local_time(time: SystemTime, form: &str) -> String {
    let moment = jiff::Timestamp::try_from(time).unwrap_or_default();
    jiff::ZonedDateTime::new(moment, jiff::tz::TimeZone::system()).strftime(form).to_string()
}

/// `text` with its control characters escaped, so that it cannot steer a terminal or forge a line.
pub fn one_line(text: &str) -> String {
    escape::one_line(text.as_bytes())
}

fn cells(values: Values<'_>) -> Vec<String> {
    fn with_hex<T: std::fmt::Display + std::fmt::LowerHex>(numbers: &[T]) -> Vec<String> {
        numbers.iter().map(|number| format!("{number} = {number:#x}")).collect()
    }
    let text = |bytes: &[u8]| vec![quoted(bytes.split(|&byte| byte == 0).next().unwrap_or_default())];
    match values {
        _ if values.is_empty() => Vec::new(),
        Values::String(texts) => texts.iter().map(|text| quoted(text.as_bytes())).collect(),
        Values::Char(&[one]) if one.cast_unsigned().is_ascii_graphic() => {
            vec![format!("{one} = {one:#x} = '{}'", char::from(one.cast_unsigned()))]
        }
        Values::Char(one @ [_]) => with_hex(one),
        Values::Char(many) => text(&many.iter().map(|byte| byte.cast_unsigned()).collect::<Vec<_>>()),
        Values::UChar(numbers) => with_hex(numbers),
        Values::Short(numbers) => with_hex(numbers),
        Values::UShort(numbers) | Values::Enum(numbers) => with_hex(numbers),
        Values::Long(numbers) => with_hex(numbers),
        Values::ULong(numbers) => with_hex(numbers),
        Values::Int64(numbers) => {
            let sign = |number: i64| if number < 0 { "-" } else { "" };
            numbers.iter().map(|&number| format!("{number} = {}{:#x}", sign(number), number.unsigned_abs())).collect()
        }
        Values::UInt64(numbers) => with_hex(numbers),
        Values::Float(_) => reals(values, 6),
        Values::Double(_) => reals(values, 12),
    }
}

fn reals(values: Values<'_>, digits: usize) -> Vec<String> {
    let shown = |value: f64| {
        let mut text = String::new();
        let spec = Spec { precision: Some(digits), conversion: b'g', ..Spec::default() };
        spec.write_f64(value, &mut text).map(|()| text).unwrap_or_default()
    };
    match values {
        Values::Float(numbers) => numbers.iter().map(|&number| shown(number.into())).collect(),
        Values::Double(numbers) => numbers.iter().copied().map(shown).collect(),
        _ => Vec::new(),
    }
}

fn quoted(bytes: &[u8]) -> String {
    format!("\"{}\"", escape(bytes))
}
