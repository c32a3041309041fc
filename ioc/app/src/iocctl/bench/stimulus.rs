//! The ways to ask something of the IOC or the floor from outside, and to see the answer.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rtioc_ca::client::{ChannelId, Client, Notice};
use rtioc_ca::codec::EventMask;
use rtioc_ca::config::ClientConfig;
use rtioc_ca::dbr::{DbrType, Family};
use rtioc_db::Values;
use rtioc_drivers::ivshmem::Server;
use rtioc_drivers::{Register, Width};
use rtioc_rt::clock::monotonic_ns;

use super::Result;
use super::child::PATIENCE;

/// The simulated card's name, and its registers. Question and answer have a cache line each.
pub const CARD: &str = "simulated";
pub const SAMPLE: usize = 0x00;
pub const COUNTER: usize = 0x04;
pub const STAMP: usize = 0x08;
pub const ANSWER: usize = 0x40;
/// The size of a put of one number, and of its event.
pub const MESSAGE_BYTES: usize = 24;
/// The longest that a look at a socket blocks.
const LOOK: Duration = Duration::from_millis(50);

pub trait Stimulus: Send {
    /// Sends a value, which differs from the one before.
    fn send(&mut self, value: u8) -> Result<()>;

    /// The latest value to have come back.
    fn look(&mut self) -> Result<u64>;

    /// Whether [`look`](Self::look) returns at once, and so must be called again and again.
    fn is_polled(&self) -> bool {
        false
    }
}

pub struct Interrupts {
    /// `None` if the other side watches the counter.
    bell: Option<Arc<Server>>,
    sample: Register,
    counter: Register,
    stamp: Option<Register>,
    answer: Register,
    count: u32,
}

impl Interrupts {
    pub fn new(card: &Arc<Server>, rings: bool, stamps: bool) -> Result<Self> {
        let window = card.window();
        Ok(Self {
            bell: rings.then(|| Arc::clone(card)),
            sample: window.register(SAMPLE, Width::U32)?,
            counter: window.register(COUNTER, Width::U32)?,
            stamp: stamps.then(|| window.register(STAMP, Width::U64)).transpose()?,
            answer: window.register(ANSWER, Width::U32)?,
            count: 0,
        })
    }
}

impl Stimulus for Interrupts {
    fn send(&mut self, value: u8) -> Result<()> {
        self.count += 1;
        self.stamp.iter().for_each(|stamp| stamp.write(monotonic_ns()));
        self.sample.write(value.into());
        self.counter.publish(self.count.into());
        match &self.bell {
            Some(card) if !card.ring(0) => Err("the simulated card has lost its client".into()),
            _ => Ok(()),
        }
    }

    fn look(&mut self) -> Result<u64> {
        Ok(self.answer.read())
    }

    fn is_polled(&self) -> bool {
        true
    }
}

/// A Channel Access client that writes one record, and watches it.
pub struct Puts {
    client: Client,
    channel: ChannelId,
    notices: Vec<(ChannelId, Notice)>,
    latest: u64,
}

impl Puts {
    pub fn connect(address: &ClientConfig, record: &str) -> Result<Self> {
        let (mut client, mut notices, deadline) = (Client::new(address)?, Vec::new(), Instant::now() + PATIENCE);
        let channel = client.open(record);
        while Instant::now() < deadline {
            client.turn(LOOK, &mut notices);
            if let Some(connection) = client.connection(channel) {
                client.read(channel, 0, DbrType::new(Family::Plain, connection.kind), Some(EventMask::VALUE));
                return Ok(Self { client, channel, notices, latest: 0 });
            }
        }
        Err(format!("`{record}` was not found over Channel Access").into())
    }

    /// It leaves with the next look.
    pub fn put(&mut self, values: &[i32]) {
        self.client.write(self.channel, Values::Long(values), false);
    }
}

impl Stimulus for Puts {
    fn send(&mut self, value: u8) -> Result<()> {
        self.put(&[value.into()]);
        Ok(())
    }

    fn look(&mut self) -> Result<u64> {
        self.client.turn(LOOK, &mut self.notices);
        for (_, notice) in self.notices.drain(..) {
            match notice {
                Notice::Value(_, Ok(update)) if let Values::Long(&[first, ..]) = update.values.as_values() => {
                    self.latest = first.cast_unsigned().into();
                }
                Notice::Disconnected => return Err("the Channel Access server has gone".into()),
                _ => {}
            }
        }
        Ok(self.latest)
    }
}

/// What a put and its event cost at the least: as many bytes, there and back over TCP.
pub struct Echoes {
    stream: TcpStream,
    latest: u8,
}

impl Echoes {
    pub fn connect(port: u16) -> Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(LOOK))?;
        Ok(Self { stream, latest: 0 })
    }
}

impl Stimulus for Echoes {
    fn send(&mut self, value: u8) -> Result<()> {
        Ok(self.stream.write_all(&[value; MESSAGE_BYTES])?)
    }

    fn look(&mut self) -> Result<u64> {
        let mut message = [0; MESSAGE_BYTES];
        match self.stream.read(&mut message) {
            Ok(0) => return Err("the floor has gone".into()),
            Ok(length) => self.latest = message[length - 1],
            Err(cause) if matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(cause) => return Err(cause.into()),
        }
        Ok(self.latest.into())
    }
}
