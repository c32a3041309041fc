//! Declares a site's own record type, without the build script that reads `dbd/`.

/// Declares the fields of a record type. It makes the struct, which then needs a [`RecordType`](crate::RecordType).
///
/// A field is a line of help, then `member: TYPE = default, "NAME", FLAGS;`. The default, which only a number may
/// have, and the [`Flags`](crate::Flags) are optional. A type is `UCHAR`, `SHORT`, `USHORT`, `LONG`, `ULONG`, `INT64`,
/// `UINT64`, `DOUBLE`, `STRING` (of 39 bytes), `SEVERITY`, `ARRAY`, `INLINK`, `OUTLINK` or `FWDLINK`. The member `val`
/// must be the field `VAL`, and a number or an array.
///
/// ```
/// rtioc_db::record_type! {
///     /// Multiplies its input.
///     pub struct Gain as "gain" {
///         /// The product
///         val: DOUBLE, "VAL", PP | OPERATOR;
///         /// The factor
///         gain: DOUBLE = 1.0, "GAIN";
///     }
/// }
/// assert_eq!(Gain::default().gain.get(), 1.0);
/// ```
#[macro_export]
macro_rules! record_type {
    (
        $(#[doc = $about:literal])+
        $visibility:vis struct $record:ident as $type_name:literal {
            $(
                #[doc = $help:literal]
                $member:ident: $type:ident $(= $default:literal)?, $name:literal $(, $($flag:ident)|+)?;
            )+
        }
    ) => {
        $(#[doc = $about])+
        $visibility struct $record {
            $(#[doc = $help] pub $member: $crate::field_type!(cell $type),)+
        }

        impl Default for $record {
            fn default() -> Self {
                let record = Self { $($member: Default::default(),)+ };
                $($(record.$member.set($default);)?)+
                record
            }
        }

        impl $crate::Declared for $record {
            const NAME: &str = $type_name;
            const HELP: &[&str] = &[concat!($($about),+).trim_ascii()];
            const SOFT_DEVICES: &[&str] = &[];
            const FIELDS: &[$crate::FieldInfo] = &[$($crate::FieldInfo {
                name: $name,
                pattern: $name,
                item: 0,
                shape: $crate::field_type!(shape $type),
                flags: $crate::Flags::empty()$($(.union($crate::Flags::$flag))+)?,
                default: concat!($($default)?),
                help: $help.trim_ascii(),
                failure: $crate::literal!(concat!("field ", $name)),
            },)+];
        }

        impl $crate::Cells for $record {
            fn cell(&self, index: usize, _: $crate::Access) -> $crate::Cell<'_> {
                const CELLS: &[fn(&$record) -> $crate::Cell<'_>] = &[$(|record| record.$member.cell(),)+];
                CELLS[index](self)
            }

            fn publish_value(&self) -> u64 {
                self.val.publish()
            }
        }
    };
}

/// The cell or the shape of a type of [`record_type!`], from one table so that the two agree.
#[doc(hidden)]
#[macro_export]
macro_rules! field_type {
    (cell: $cell:ty, $shape:expr) => { $cell };
    (shape: $cell:ty, $shape:expr) => { $shape };
    ($part:ident number $rust:ty) => {
        $crate::field_type!($part: $crate::Field<$rust>, $crate::Shape::Number(<$rust as $crate::Element>::TYPE))
    };
    ($part:ident link $way:ident) => {
        $crate::field_type!($part: $crate::Link, $crate::Shape::Link($crate::Direction::$way))
    };
    ($part:ident UCHAR) => { $crate::field_type!($part number u8) };
    ($part:ident SHORT) => { $crate::field_type!($part number i16) };
    ($part:ident USHORT) => { $crate::field_type!($part number u16) };
    ($part:ident LONG) => { $crate::field_type!($part number i32) };
    ($part:ident ULONG) => { $crate::field_type!($part number u32) };
    ($part:ident INT64) => { $crate::field_type!($part number i64) };
    ($part:ident UINT64) => { $crate::field_type!($part number u64) };
    ($part:ident DOUBLE) => { $crate::field_type!($part number f64) };
    ($part:ident INLINK) => { $crate::field_type!($part link In) };
    ($part:ident OUTLINK) => { $crate::field_type!($part link Out) };
    ($part:ident FWDLINK) => { $crate::field_type!($part link Forward) };
    ($part:ident STRING) => { $crate::field_type!($part: $crate::Text, $crate::Shape::Text(40)) };
    ($part:ident ARRAY) => { $crate::field_type!($part: $crate::Array, $crate::Shape::Array) };
    ($part:ident SEVERITY) => {
        $crate::field_type!($part: $crate::Field<$crate::Severity>, $crate::Shape::Menu("menuAlarmSevr"))
    };
}
