//! Base's devices that need no hardware: `Soft Timestamp`, `General Time`, `stdio`, `getenv` and `Db State`.

mod axis;
mod clock;
mod variables;

use std::task::Poll;

use rtioc_db::log::Stream;
use rtioc_db::records::{Bi, Bo, Lsi, Lso, Printf, Stringin, Stringout};
use rtioc_db::{Array, Builder, Cycle, Declared, Device, Failed, RecordType, Status, Transfer, literal, states};
use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_syntax::link::{Address, LinkText};

pub use self::clock::time_format;
use self::variables::Variable;

/// Adds the DTYP choices.
pub fn register(builder: &mut Builder) {
    builder.add_device::<rtioc_db::records::Motor>("Simulated Axis", axis::bind);
    clock::register(builder);
    add::<Stringout, _>(builder, "stdio", |fields, stream| print(&fields.val, stream));
    add::<Lso, _>(builder, "stdio", |fields, stream| print(&fields.text.long.val, stream));
    add::<Printf, _>(builder, "stdio", |fields, stream| print(&fields.text.val, stream));
    add::<Stringin, _>(builder, "getenv", |fields, name| Ok(Getenv::new(name, |text| fields.val.set_text(text))));
    add::<Lsi, _>(builder, "getenv", |fields, name| {
        Ok(Getenv::new(name, |text| {
            fields.text.long.set(text);
            // Base's LEN leaves out the last zero here, unless the variable is unset.
            fields.text.long.len.set((fields.text.long.len.get() - 1).max(1));
        }))
    });
    add::<Bi, _>(builder, "Db State", |fields, name| {
        let state = states::create(name)?;
        Ok(Simple(move |_: &mut Cycle| fields.val.set(state.get().into())))
    });
    add::<Bo, _>(builder, "Db State", |fields, name| {
        let state = states::create(name)?;
        Ok(Simple(move |_: &mut Cycle| state.set(fields.bit.val.get() != 0)))
    });
}

/// Adds a device whose address is `@text`, or empty.
fn add<R: RecordType + Declared, D: Device + 'static>(
    builder: &mut Builder,
    name: &str,
    bind: fn(&'static R, &str) -> Result<D, String>,
) {
    builder.add_device::<R>(name, move |_, fields: &'static R, address: LinkText<'_>| {
        Ok(Box::new(bind(fields, parameter(address)?)?) as Box<dyn Device>)
    });
}

fn parameter(address: LinkText<'_>) -> Result<&str, String> {
    match address {
        LinkText::Empty => Ok(""),
        LinkText::Hardware(Address::Inst(text)) => Ok(text),
        _ => Err("this device's address begins with `@`".into()),
    }
}

/// A device whose transfer cannot fail.
struct Simple<F>(F);

impl<F: Fn(&mut Cycle) + Send + Sync> Device for Simple<F> {
    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        self.0(cycle);
        Poll::Ready(Ok(Transfer::Value))
    }
}

/// The line goes through the log's queue, so that a scan never waits for a terminal.
fn print(value: &'static Array, stream: &str) -> Result<impl Device + use<>, String> {
    let stream = match stream {
        "stdout" => Stream::Output,
        "stderr" | "errlog" => Stream::Errors,
        _ => return Err("the address is @stdout, @stderr or @errlog".into()),
    };
    Ok(Simple(move |cycle: &mut Cycle| value.with_text(|text| cycle.db().log().line(stream, text))))
}

struct Getenv<F> {
    variable: AtomicRef<Variable>,
    store: F,
}

impl<F: Fn(&[u8])> Getenv<F> {
    fn new(name: &str, store: F) -> Self {
        Self { variable: AtomicRef::new(Variable::named(name).ok()), store }
    }
}

impl<F: Fn(&[u8]) + Send + Sync> Device for Getenv<F> {
    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        let is_set = self.variable.get().is_some_and(|variable| variable.with(&self.store));
        cycle.record().udf.set(!is_set);
        if !is_set {
            (self.store)(b"");
            cycle.raise_with(Status::Udf, cycle.record().udfs.get(), Some(literal!("No such ENV")));
        }
        Poll::Ready(Ok(Transfer::Value))
    }

    fn readdress(&self, address: LinkText<'_>) -> Result<(), String> {
        self.variable.set(Some(Variable::named(parameter(address)?)?));
        Ok(())
    }
}
