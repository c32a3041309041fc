//! Records on VME cards, with links of the form `#Cn Sn @`. `docs/vme.md` is the manual.

mod board;
mod description;
mod records;

use std::collections::BTreeMap;
use std::io;
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use rtioc_db::menus::{Priority, scan};
use rtioc_db::records::{Ai, Ao, Bi, Bo, Mbbi, MbbiDirect, Mbbo, MbboDirect};
use rtioc_db::{Builder, Database, Device, Record};
use rtioc_drivers::vme::Bus;
use rtioc_drivers::vme::model::Crate;
use rtioc_rt::poison::lock;
use rtioc_rt::thread::{self, Class, Spec};
use rtioc_syntax::link::{Address, LinkText};
use rtioc_syntax::{Diagnostic, Source};

use self::board::Board;
use self::description::{Description, Signals};
use self::records::{Bound, OnCard, Signal};
use crate::card::Cards;

const BUILT_IN: &str = include_str!("vme/built_in.cards");

/// How often each card in use is asked whether it is there. Nobody changes a card faster.
const WATCH: Duration = Duration::from_millis(250);

/// An IOC's crate: its bus, the types of card that it knows, and the cards in use. Not for real-time threads.
pub struct Vme {
    cards: &'static Cards,
    bus: OnceLock<(Bus, Option<Crate>)>,
    types: Mutex<Vec<Description>>,
    /// By the place of their type, and their number.
    boards: Mutex<BTreeMap<(usize, u32), &'static Board>>,
}

impl Vme {
    /// Adds the DTYP choices of the built-in cards. Those that interrupt will join `cards`.
    pub fn register(builder: &mut Builder, cards: &'static Cards) -> &'static Self {
        let (types, boards) = Default::default();
        let vme = Box::leak(Box::new(Self { cards, bus: OnceLock::new(), types, boards }));
        vme.load(builder, &Source::new("the built-in cards", BUILT_IN)).expect("every start reads this file");
        vme
    }

    /// Adds the types of a card file, or none of them. One that has a known name replaces that type.
    pub fn load(&'static self, builder: &mut Builder, source: &Source) -> Result<(), Diagnostic> {
        let mut types = lock(&self.types);
        let fresh = description::read(source, &types)?;
        let is_other_support = |name: &&String| {
            let has_choice = |kind: &&rtioc_db::Kind| builder.choices(kind.name).contains(name);
            !types.iter().any(|card| card.is_named(name)) && builder.kinds().iter().any(has_choice)
        };
        if let Some(name) = fresh.iter().flat_map(|card| &card.names).find(is_other_support) {
            return Err(Diagnostic::error(format!("{}: `{name}` is the DTYP of other device support", source.name())));
        }
        for mut card in fresh {
            for old in types.extract_if(.., |old| old.names.iter().any(|name| card.is_named(name))).collect::<Vec<_>>()
            {
                let others: Vec<_> = old.names.into_iter().filter(|name| !card.is_named(name)).collect();
                card.names.extend(others);
            }
            self.add_choices(builder, &card);
            types.push(card);
        }
        Ok(())
    }

    /// Takes the bus that `open` gives, with the front of the crate if it is simulated. An IOC has one.
    pub fn connect(&self, open: impl FnOnce() -> Result<(Bus, Option<Crate>), String>) -> Result<(), String> {
        const TAKEN: &str = "the IOC has a VME bridge already";
        if self.bus.get().is_some() {
            return Err(TAKEN.to_owned());
        }
        self.bus.set(open()?).map_err(|_| TAKEN.to_owned())
    }

    /// The bus.
    pub fn bus(&self) -> Result<&Bus, String> {
        let missing = "there is no VME bridge: name one first, with vmeConfigure, vmeUserConfigure or vmeSimConfigure";
        self.bus.get().map(|(bus, _)| bus).ok_or_else(|| missing.to_owned())
    }

    /// The simulated crate.
    pub fn model(&self) -> Result<&Crate, String> {
        let model = self.bus.get().and_then(|(_, model)| model.as_ref());
        model.ok_or_else(|| "there is no simulated crate: make one first, with vmeSimConfigure".to_owned())
    }

    /// The bridge and each card in use, a line each.
    pub fn report(&self) -> Result<Vec<String>, String> {
        let (mut lines, types) = (self.bus()?.report(), lock(&self.types));
        for (&(place, number), board) in lock(&self.boards).iter() {
            lines.push(format!("{} card {number}: {}", types[place].names[0], board.state()));
        }
        Ok(lines)
    }

    /// Starts the threads that acknowledge interrupts and watch for pulled cards, where there is work for them.
    pub fn start(&self, db: &Database) -> io::Result<()> {
        let Ok(bus) = self.bus() else { return Ok(()) };
        bus.start(db.priorities().interrupt(Priority::High) + 1)?;
        let boards: Vec<_> = lock(&self.boards).values().copied().collect();
        if boards.is_empty() {
            return Ok(());
        }
        let watch = move || {
            loop {
                std::thread::sleep(WATCH);
                boards.iter().for_each(|board| board.look_after());
            }
        };
        thread::spawn(Spec { name: "vme-watch".to_owned(), class: Class::Housekeeping }, watch).map(drop)
    }

    fn add_choices(&'static self, builder: &mut Builder, card: &Description) {
        for name in card.names.iter().filter(|_| !card.is_template) {
            for signals in card.banks.keys() {
                let adders: &[fn(_, &mut Builder, &str)] = match signals {
                    Signals::AnalogIn => &[Self::add::<Ai>],
                    Signals::AnalogOut => &[Self::add::<Ao>],
                    Signals::BinaryIn => &[Self::add::<Bi>, Self::add::<Mbbi>, Self::add::<MbbiDirect>],
                    Signals::BinaryOut => &[Self::add::<Bo>, Self::add::<Mbbo>, Self::add::<MbboDirect>],
                };
                adders.iter().for_each(|add| add(self, builder, name));
            }
        }
    }

    fn add<R: OnCard>(&'static self, builder: &mut Builder, name: &str) {
        let own_name = name.to_owned();
        builder.add_device::<R>(name, move |record: &'static Record, fields: &'static R, link: LinkText<'_>| {
            let signal = self.signal(&own_name, R::SIGNALS, record, link)?;
            Ok(Box::new(Bound { fields, signal }) as Box<dyn Device>)
        });
    }

    fn signal(&self, name: &str, signals: Signals, record: &Record, link: LinkText<'_>) -> Result<Signal, String> {
        let LinkText::Hardware(Address::Vme { card, signal, .. }) = link else {
            return Err(format!("a link to `{name}` has the form `#C0 S0 @`, with the card and the signal"));
        };
        let types = lock(&self.types);
        let mut named = types.iter().enumerate().filter(|(_, card)| card.is_named(name) && !card.is_template);
        let (place, description, &bank) = named
            .find_map(|(place, card)| Some((place, card, card.banks.get(&signals)?)))
            .ok_or_else(|| format!("`{name}` has been described again, without such signals"))?;
        let below = |number: i32, count: u32, what: &str| {
            let valid = u32::try_from(number).ok().filter(|&number| number < count);
            valid.ok_or_else(|| format!("`{name}` has no {what} {number}: they are numbered from 0 to {}", count - 1))
        };
        let (card, number) = (below(card, description.cards, "card")?, below(signal, bank.signals, "signal")?);
        if description.interrupt.is_none() && record.scan.get() == scan::INTERRUPT {
            return Err(format!("SCAN is I/O Intr, but `{name}` does not interrupt"));
        }
        let board = (!self.cards.is_offline()).then(|| self.board(place, description, card)).transpose()?;
        Ok(Signal { board, bank, number })
    }

    fn board(&self, place: usize, description: &Description, number: u32) -> Result<&'static Board, String> {
        let mut boards = lock(&self.boards);
        if let Some(board) = boards.get(&(place, number)) {
            return Ok(board);
        }
        let board = Box::leak(Box::new(Board::open(self.bus()?, self.cards, description, number)?));
        boards.insert((place, number), board);
        Ok(board)
    }
}
