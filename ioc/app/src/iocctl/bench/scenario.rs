//! What can be measured, and the records with which the IOC does it.

use serde::{Deserialize, Serialize};

use super::results::Settings;
use super::stimulus::{ANSWER, CARD, SAMPLE};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scenario {
    /// From a periodic scan's deadline until its thread runs
    Timer,
    /// From a simulated card's interrupt until the output is written, with a thread that sleeps
    Irq,
    /// Likewise with a thread that spins, which needs a CPU of its own
    Spin,
    /// From a Channel Access put until its monitor event arrives
    Put,
    /// As irq, but each value also goes through the register of the card that --card names
    Loopback,
}

/// The record that [`Scenario::Put`] writes and watches.
pub const PUT_RECORD: &str = "bench:value";

impl Scenario {
    pub fn name(self) -> &'static str {
        self.words().0
    }

    pub fn title(self) -> &'static str {
        self.words().1
    }

    /// How the name of the IOC's real-time thread begins. A put meets no such thread.
    pub fn thread(self) -> Option<&'static str> {
        match self {
            Self::Timer => Some("scan-"),
            Self::Irq | Self::Spin | Self::Loopback => Some("irq-"),
            Self::Put => None,
        }
    }

    pub fn has_simulated_card(self) -> bool {
        matches!(self, Self::Irq | Self::Spin | Self::Loopback)
    }

    pub fn database(self, settings: &Settings) -> String {
        let register = |field, link: String| format!(r#"field(DTYP, "regDev") field({field}, "@{link}")"#);
        let input = |next| {
            let link = register("INP", format!("{CARD}:{SAMPLE} T=int32 V=0"));
            format!(
                r#"record(longin, sample) {{ {link} field(SCAN, "I/O Intr") field(PRIO, HIGH) field(FLNK, {next}) }}"#
            )
        };
        let output = |name, source, link, next| {
            let link = register("OUT", link);
            format!(
                r#"record(longout, {name}) {{ {link} field(OMSL, closed_loop) field(DOL, {source}) field(FLNK, "{next}") }}"#
            )
        };
        let answer = |source| output("answer", source, format!("{CARD}:{ANSWER} T=int32"), "");
        let records = match (self, &settings.card) {
            (Self::Timer, _) => vec![timer(settings.rate_hz)],
            (Self::Put, _) => vec![format!(r#"record(longout, "{PUT_RECORD}") {{ }}"#)],
            (Self::Loopback, Some(card)) => vec![
                input("sent"),
                output("sent", "sample", card.write_link(), "returned"),
                format!("record(longin, returned) {{ {} field(FLNK, answer) }}", register("INP", card.read_link())),
                answer("returned"),
            ],
            _ => vec![input("answer"), answer("sample")],
        };
        records.join("\n") + "\n"
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Timer => ("timer", "Timer wake-up"),
            Self::Irq => ("irq", "Interrupt to output, sleeping"),
            Self::Spin => ("spin", "Interrupt to output, spinning"),
            Self::Put => ("put", "Put to monitor"),
            Self::Loopback => ("loopback", "Interrupt to output, through the card"),
        }
    }
}

fn timer(rate_hz: u32) -> String {
    format!(
        r#"menu(menuScan) {{
    choice(menuScanPassive, "Passive") choice(menuScanEvent, "Event") choice(menuScanI_O_Intr, "I/O Intr")
    choice(menuScanBench, "{rate_hz} Hz")
}}
record(calc, tick) {{ field(SCAN, "{rate_hz} Hz") field(CALC, "VAL+1") }}"#
    )
}
