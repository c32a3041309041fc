//! The outcome of an operation.

use std::fmt;

/// A status code: a message number above three bits of severity. A peer may send any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u32);

const WARNING: u32 = 0;
const SUCCESS: u32 = 1;
const ERROR: u32 = 2;
const FATAL: u32 = 6;

macro_rules! statuses {
    ($($name:ident = $number:literal, $severity:ident, $text:literal;)*) => {
        impl Status {
            $(#[doc = $text] pub const $name: Self = Self($number << 3 | $severity);)*
        }

        impl fmt::Display for Status {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match *self {
                    $(Self::$name => f.write_str($text),)*
                    Self(code) => write!(f, "Channel Access status {code}"),
                }
            }
        }
    };
}

// The codes that travel between hosts. The others belong to libca's own interface.
statuses! {
    NORMAL = 0, SUCCESS, "success";
    NO_MEMORY = 6, WARNING, "the server is out of memory";
    TOO_LARGE = 9, WARNING, "the transfer is larger than the limit";
    TIMEOUT = 10, WARNING, "the operation timed out";
    NOT_SUPPORTED = 11, WARNING, "the operation is not supported";
    BAD_TYPE = 14, ERROR, "the data type is not valid here";
    INTERNAL = 17, FATAL, "the protocol was broken";
    GET_FAILED = 19, WARNING, "the read failed";
    PUT_FAILED = 20, WARNING, "the write failed";
    SUBSCRIBE_FAILED = 21, WARNING, "the subscription failed";
    BAD_COUNT = 22, WARNING, "the element count is not valid";
    BAD_STRING = 23, ERROR, "the string is not valid";
    DISCONNECTED = 24, WARNING, "the circuit is disconnected";
    BAD_SUBSCRIPTION = 30, ERROR, "there is no such subscription";
    DEFUNCT = 34, FATAL, "the client's protocol is too old";
    BAD_MASK = 41, ERROR, "the event mask is not valid";
    PUT_IN_PROGRESS = 45, ERROR, "an earlier put-callback has not ended";
    NO_READ_ACCESS = 46, WARNING, "reading is not allowed";
    NO_WRITE_ACCESS = 47, WARNING, "writing is not allowed";
    ANACHRONISM = 48, ERROR, "the feature has been retired";
    NO_CONVERSION = 50, WARNING, "the value cannot be converted to that type";
    BAD_CHANNEL = 51, ERROR, "there is no such channel";
    UNAVAILABLE = 54, WARNING, "the server does not offer this operation";
    BAD_PRIORITY = 56, ERROR, "the priority is out of range";
    CLIENT_TOO_OLD_FOR_ARRAY = 58, WARNING, "the client's protocol cannot carry so large an array";
}
