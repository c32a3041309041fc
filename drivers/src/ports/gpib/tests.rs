use super::*;
use crate::ports::wire::OUTBOX_BYTES;

const VERSION: &[u8] = b"Test GPIB adapter 1.0\r\n";
const SECOND: Duration = Duration::from_secs(1);
const METER: Address = Address { primary: 9, secondary: Some(5) };

struct Bench {
    gateway: Box<dyn Gateway>,
    buffers: [Vec<u8>; 3],
    now: u64,
    heard: Vec<u8>,
}

impl Bench {
    fn new(gateway: impl Gateway + 'static) -> Self {
        let mut bench = Self { gateway: Box::new(gateway), buffers: Default::default(), now: 0, heard: Vec::new() };
        bench.with(|gateway, io| gateway.greet(io));
        bench
    }

    fn prologix() -> Self {
        let mut bench = Self::new(Prologix::new());
        assert_eq!(bench.feed(&[b"Unrecognized command\r\n", VERSION].concat()), Ok(Some(Reply::Done)));
        bench
    }

    fn vxi11() -> Self {
        let (name, timeout) = ("gpib0".to_owned(), SECOND);
        let settings =
            Vxi11Settings { name, timeout, recovers_with_ifc: false, locks_devices: false, watches_srq: true };
        let mut bench = Self::new(Vxi11::new(settings));
        assert!(bench.begin(Request::Read(None)).ends_with(b"\0\0\0\x09gpib0,9,5\0\0\0"));
        assert_eq!(bench.feed(&fragments(&reply(1, &[0, 7, 0, 1024], b""), 100)), Ok(Some(Reply::Again)));
        bench
    }

    fn with<R>(&mut self, work: impl FnOnce(&mut dyn Gateway, &mut Io<'_>) -> R) -> R {
        let [inbox, outbox, input] = &mut self.buffers;
        let result = work(&mut *self.gateway, &mut Io { inbox, outbox, input, now: self.now, patience: SECOND });
        assert!(input.len() <= PIECE_BYTES && outbox.len() <= OUTBOX_BYTES);
        self.heard.append(input);
        result
    }

    /// Returns what was sent.
    fn begin(&mut self, request: Request<'_>) -> Vec<u8> {
        self.buffers[1].clear();
        self.with(|gateway, io| gateway.begin(request, METER, SECOND, io));
        std::mem::take(&mut self.buffers[1])
    }

    fn feed(&mut self, bytes: &[u8]) -> Result<Option<Reply>, &'static str> {
        self.buffers[0].extend(bytes);
        loop {
            let reply = self.with(|gateway, io| gateway.poll(io))?;
            if reply != Some(Reply::Piece) {
                assert!(self.buffers[0].len() <= INBOX_BYTES - PIECE_BYTES, "the next read would have no room");
                return Ok(reply);
            }
        }
    }

    /// Returns the reply to the last piece. There must be none before.
    fn trickle(&mut self, mut bytes: &[u8], random: &mut fastrand::Rng) -> Option<Reply> {
        let longest = [1, 7, PIECE_BYTES][random.usize(..3)];
        loop {
            let (piece, rest) = bytes.split_at(random.usize(1..=longest).min(bytes.len()));
            let reply = self.feed(piece).unwrap();
            if rest.is_empty() {
                return reply;
            }
            assert_eq!(reply, None);
            bytes = rest;
        }
    }
}

fn reply(id: u32, results: &[u32], bytes: &[u8]) -> Vec<u8> {
    [id, 1, 0, 0, 0, 0].iter().chain(results).flat_map(|word| word.to_be_bytes()).chain(bytes.to_vec()).collect()
}

fn fragments(record: &[u8], size: usize) -> Vec<u8> {
    let marked = record.chunks(size).flat_map(|part| [&(part.len() as u32).to_be_bytes(), part].concat());
    marked.chain([0x80, 0, 0, 0]).collect()
}

fn noise(random: &mut fastrand::Rng, longest: usize) -> Vec<u8> {
    (0..random.usize(..longest)).map(|_| [0, 0, 0xef, b'\n', 0x80, random.u8(..)][random.usize(..6)]).collect()
}

#[test]
fn addresses_have_asyns_form() {
    assert_eq!(Address::new(905), Some(METER));
    assert_eq!([-1, 31, 99, 931, 3100].map(Address::new), [None; 5]);
}

#[test]
fn a_message_cannot_pass_for_a_command_to_the_adapter() {
    let sent = Bench::prologix().begin(Request::Write(b"\n++rst\r\x1b"));
    assert_eq!(sent, b"++addr 9 101\n\x1b\n\x1b+\x1b+rst\x1b\r\x1b\x1b\n++ver\n");
}

#[test]
fn any_bytes_come_whole_through_either_gateway_however_they_are_split() {
    let mut random = fastrand::Rng::with_seed(488);
    for _ in 0..60 {
        let (message, mut bench) = (noise(&mut random, 3 * PIECE_BYTES), Bench::prologix());
        bench.begin(Request::Read(None));
        assert_eq!(bench.trickle(&[&message[..], &[0xef]].concat(), &mut random), None);
        assert_eq!(bench.buffers[1], b"++ver\n");
        assert_eq!(bench.trickle(VERSION, &mut random), Some(Reply::Input { is_end: true }));
        assert_eq!(bench.heard, message);

        let (message, mut bench) = (noise(&mut random, PIECE_BYTES), Bench::vxi11());
        bench.begin(Request::Read(None));
        let record = fragments(&reply(2, &[0, 4, message.len() as u32], &message), random.usize(200..5000));
        assert_eq!(bench.trickle(&record, &mut random), Some(Reply::Input { is_end: true }));
        assert_eq!(bench.heard, message);
    }
}

#[test]
fn noise_neither_panics_a_gateway_nor_fills_its_buffers_nor_keeps_it_waiting() {
    let mut random = fastrand::Rng::with_seed(1131);
    let poll = Request::Command(BusCommand::SerialPoll);
    for round in 0..600 {
        let mut bench = if round % 2 == 0 { Bench::prologix() } else { Bench::vxi11() };
        bench.begin([Request::Read(Some(b'\n')), Request::Write(b"x"), poll][random.usize(..3)]);
        bench.with(|gateway, io| gateway.wind_up(io));
        let has_ended = (0..20).any(|_| {
            let (bytes, error) = (noise(&mut random, 1500), random.u32(..2) * 15);
            bench.now += 200_000_000;
            bench.feed(&if random.bool() { fragments(&reply(2, &[error], &bytes), 999) } else { bytes }) != Ok(None)
        });
        assert!(has_ended);
    }
}

#[test]
fn a_reply_to_another_call_or_of_great_length_ends_the_connection() {
    for (bytes, why) in [(fragments(&reply(1, &[0, 4, 0], b""), 99), "not made"), (vec![0x80, 1, 0, 0], "too long")] {
        let mut bench = Bench::vxi11();
        bench.begin(Request::Read(None));
        assert!(bench.feed(&bytes).unwrap_err().contains(why));
    }
}
