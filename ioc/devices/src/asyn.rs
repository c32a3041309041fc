//! asyn's octet device support, and the driver of its record.

mod conversation;
mod exchange;
mod octet;
mod panel;
mod record;

use rtioc_db::records::{Ai, Ao, Bi, Bo, Longin, Longout, Mbbi, Mbbo, Waveform};
use rtioc_db::{Builder, Declared, RecordType};
use rtioc_drivers::ports::Ports;

pub use self::conversation::{Conversations, Reply};
use self::exchange::{Exchange, Outcome, Request};
pub use self::record::start;

/// Adds the asynOctet DTYPs, and names the commonest others so that their refusal says why.
pub fn register(builder: &mut Builder, ports: &'static Ports) {
    octet::register(builder, ports);
    let (analog, digital) = (&["asynInt32", "asynFloat64"], &["asynInt32", "asynUInt32Digital"]);
    refuse::<Ai>(builder, analog);
    refuse::<Ao>(builder, analog);
    for refuse in [refuse::<Bi>, refuse::<Bo>, refuse::<Mbbi>, refuse::<Mbbo>, refuse::<Longin>, refuse::<Longout>] {
        refuse(builder, digital);
    }
    for element in ["Int8", "Int16", "Int32", "Int64", "Float32", "Float64"] {
        refuse::<Waveform>(builder, &[&format!("asyn{element}ArrayIn"), &format!("asyn{element}ArrayOut")]);
    }
}

fn refuse<R: RecordType + Declared>(builder: &mut Builder, names: &[&str]) {
    for name in names {
        let why = format!("{name} needs an asyn driver of registers, and ports carry only bytes: use stream or regDev");
        builder.refuse_device::<R>(name, why);
    }
}
