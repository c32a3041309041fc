//! Commands for a VME crate, real or simulated.

use std::path::Path;

use rtioc_drivers::vme::model::{Card, Chip, Crate};
use rtioc_drivers::vme::{Bus, Error, Region, Request, Space, Wiring};
use rtioc_drivers::{Fault, Width, Window};
use rtioc_syntax::Source;

use crate::shell::Kind::{Integer, Real, Text};
use crate::shell::{Args, Command, Failure, Outcome, Parameter, Shell};

const ADDRESS: Parameter = Parameter::required("address", Integer, "the VME address");
const SPACE: Parameter = Parameter::required("amod", Text, "the address space: 16, 24, 32 or csr");
const WIDTH: Parameter = Parameter::required("dmod", Integer, "the data width: 8, 16 or 32");
const SLOT: Parameter = Parameter::required("slot", Integer, "the slot, from 2 to 21");
const CHANNEL: Parameter = Parameter::required("channel", Integer, "the channel, from 0");

const REQUESTS: &str = "a VME level is from 1 to 7, and a vector from 1 to 255";
const MAX_READS: usize = 65536;
const BYTES_PER_ROW: usize = 16;

pub const COMMANDS: &[Command] = &[
    Command::new(
        "vmeConfigure",
        "Takes over a Tsi148 or a Universe II through VFIO.",
        &[
            Parameter::required("selector", Text, "the bridge, as for vfioConfigure"),
            Parameter::required("aperture", Integer, "a free physical address on the bridge's PCI bus"),
            Parameter::required("size", Integer, "how many bytes are free there"),
        ],
        |shell, args| {
            let (selector, address, bytes) = (args.text(0).parse()?, args.integer(1)?, args.integer(2)?);
            connect(shell, || Ok((Bus::on_vfio(&selector, address, bytes)?, None)))
        },
    ),
    Command::new(
        "vmeUserConfigure",
        "Reaches VME through the kernel's vme_user driver, without interrupts.",
        &[Parameter::optional("folder", Text, "where m0 to m3 are; /dev/bus/vme if left out")],
        |shell, args| {
            connect(shell, || Ok((Bus::on_vme_user(Path::new(args.given(0).unwrap_or("/dev/bus/vme")))?, None)))
        },
    ),
    Command::new(
        "vmeLoadCards",
        "Adds the types of card that a file describes, as DTYP choices.",
        &[Parameter::required("file", Text, "the card file")],
        |shell, args| {
            let source = Source::read(args.text(0))?;
            Ok(shell.ioc.with_builder(|builder| shell.ioc.vme.load(builder, &source))??)
        },
    )
    .offline(),
    Command::new("vmeShow", "Reports on the VME bridge, its windows and the cards in use.", &[], |shell, _| {
        shell.ioc.vme.report()?.into_iter().try_for_each(|line| Ok(writeln!(shell.out, "{line}")?))
    }),
    Command::new(
        "vmeread",
        "Prints consecutive VME registers.",
        &[ADDRESS, SPACE, WIDTH, Parameter::optional("count", Integer, "how many; one if left out")],
        read,
    ),
    Command::new(
        "vmewrite",
        "Writes a VME register.",
        &[ADDRESS, SPACE, WIDTH, Parameter::required("value", Integer, "what to write")],
        |shell, args| {
            let ((window, width), value) = (open(shell, args, 1)?, args.integer::<u32>(3)?.into());
            if value > width.mask() {
                return Err(format!("{value:#x} does not fit in {} bits", args.text(2)).into());
            }
            window.write(0, width, value).map_err(|fault| format!("{}: {fault}", args.text(0)).into())
        },
    ),
    Command::new(
        "vmeProbe",
        "Lists the addresses at which a card answers a read.",
        &[
            ADDRESS,
            SPACE,
            WIDTH,
            Parameter::optional("count", Integer, "how many addresses to try; one if left out"),
            Parameter::optional("step", Integer, "the bytes from each to the next; the data width if left out"),
        ],
        probe,
    ),
    Command::new(
        "vmeSimConfigure",
        "Makes a simulated VME crate.",
        &[Parameter::required("bridge", Text, "tsi148 or universe2")],
        |shell, args| {
            let chip = match args.text(0).to_ascii_lowercase().as_str() {
                "tsi148" => Chip::Tsi148,
                "universe2" => Chip::Universe,
                other => return Err(format!("the bridge is tsi148 or universe2, not `{other}`").into()),
            };
            connect(shell, || Crate::power_up(chip).map(|(front, bus)| (bus, Some(front))))
        },
    ),
    Command::new(
        "vmeSimCard",
        "Puts a card in the simulated crate.",
        &[
            SLOT,
            Parameter::required("model", Text, "xy566, xy566-bipolar, vmic4100, xy220; for memory a16, a24, a32, csr"),
            ADDRESS,
            Parameter::optional("more", Integer, "an XY566's A24 address, or the size of memory"),
        ],
        |shell, args| Ok(shell.ioc.vme.model()?.add(args.integer(0)?, model_card(args)?)?),
    ),
    Command::new(
        "vmeSimInput",
        "Applies a voltage to an input of a simulated card.",
        &[SLOT, CHANNEL, Parameter::required("volts", Real, "the voltage")],
        |shell, args| Ok(shell.ioc.vme.model()?.set_input(args.integer(0)?, args.integer(1)?, args.real(2))?),
    ),
    Command::new("vmeSimOutput", "Measures an output of a simulated card.", &[SLOT, CHANNEL], |shell, args| {
        let level = shell.ioc.vme.model()?.output(args.integer(0)?, args.integer(1)?)?;
        Ok(writeln!(shell.out, "{level:.3}")?)
    }),
    Command::new(
        "vmeSimTrigger",
        "Triggers a simulated XY566, or has a simulated memory card interrupt.",
        &[
            SLOT,
            Parameter::optional("level", Integer, "for a memory card, from 1 to 7"),
            Parameter::optional("vector", Integer, "for a memory card, from 1 to 255"),
        ],
        |shell, args| {
            let request = Request::new(args.integer(1)?, args.integer(2)?);
            if request.is_none() && args.given(1).is_some() {
                return Err(REQUESTS.into());
            }
            Ok(shell.ioc.vme.model()?.trigger(args.integer(0)?, request)?)
        },
    ),
    Command::new("vmeSimPull", "Pulls a card out of the simulated crate.", &[SLOT], |shell, args| {
        Ok(shell.ioc.vme.model()?.seat(args.integer(0)?, false)?)
    }),
    Command::new("vmeSimInsert", "Pushes a pulled card back in.", &[SLOT], |shell, args| {
        Ok(shell.ioc.vme.model()?.seat(args.integer(0)?, true)?)
    }),
];

/// What `mmapConfigure` means in a VME address space.
pub fn mapping(space: &str, base: u64, bytes: usize, args: &Args<'_>) -> Result<(Region, Wiring), Failure> {
    let space = Space::named(space).ok_or(format!("`{space}` is no VME address space"))?;
    let (Ok(vector), Ok(level @ 0..=7)) = (args.integer(4), args.integer(5)) else { return Err(REQUESTS.into()) };
    Ok((Region::new(space, base, bytes as u64)?, Wiring { level, vector, rearm: None }))
}

impl From<Error> for Failure {
    fn from(cause: Error) -> Self {
        cause.to_string().into()
    }
}

fn connect(shell: &Shell, open: impl FnOnce() -> Result<(Bus, Option<Crate>), Error>) -> Outcome {
    Ok(shell.ioc.with_builder(|_| shell.ioc.vme.connect(|| open().map_err(|cause| cause.to_string())))??)
}

fn model_card(args: &Args<'_>) -> Result<Card, Failure> {
    Ok(match args.text(1).to_ascii_lowercase().as_str() {
        "xy566" => Card::xy566(args.integer(2)?, args.integer(3)?, false),
        "xy566-bipolar" => Card::xy566(args.integer(2)?, args.integer(3)?, true),
        "vmic4100" => Card::vmic4100(args.integer(2)?),
        "xy220" => Card::xy220(args.integer(2)?),
        other => {
            let space = Space::named(other).ok_or(format!("there is no model `{other}`; see `help vmeSimCard`"))?;
            Card::memory(Region::new(space, args.integer(2)?, args.integer(3)?)?)?
        }
    })
}

/// The address, space and width with which the arguments begin.
fn place(args: &Args<'_>) -> Result<(u64, Space, Width), Failure> {
    let space = Space::named(args.text(1)).ok_or(format!("AMOD is 16, 24, 32 or csr, not `{}`", args.text(1)))?;
    let width = match args.integer::<i64>(2)? {
        8 => Width::U8,
        16 => Width::U16,
        32 => Width::U32,
        other => return Err(format!("DMOD is 8, 16 or 32, not {other}").into()),
    };
    Ok((args.integer::<u32>(0)?.into(), space, width))
}

fn open(shell: &Shell, args: &Args<'_>, count: usize) -> Result<(Window, Width), Failure> {
    let (address, space, width) = place(args)?;
    Ok((shell.ioc.vme.bus()?.window(Region::new(space, address, (count * width.bytes()) as u64)?)?, width))
}

fn count(args: &Args<'_>) -> Result<usize, Failure> {
    let count = args.integer::<usize>(3)?.max(1);
    if count > MAX_READS { Err(format!("COUNT is at most {MAX_READS}").into()) } else { Ok(count) }
}

fn read(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let (window, width) = open(shell, args, count(args)?)?;
    let (address, digits, mut first_fault) = (place(args)?.0, 2 * width.bytes(), None);
    for row in (0..window.size()).step_by(BYTES_PER_ROW) {
        write!(shell.out, "{:#010x}", address + row as u64)?;
        for offset in (row..window.size().min(row + BYTES_PER_ROW)).step_by(width.bytes()) {
            match window.read(offset, width) {
                Ok(value) => write!(shell.out, " {value:0digits$x}")?,
                Err(fault) => {
                    first_fault.get_or_insert((address + offset as u64, fault));
                    write!(shell.out, " {:-<digits$}", "")?;
                }
            }
        }
        writeln!(shell.out)?;
    }
    first_fault.map_or(Ok(()), |(address, fault)| Err(format!("{address:#x}: {fault}").into()))
}

fn probe(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let ((first, space, width), count) = (place(args)?, count(args)?);
    let (bytes, mut answers) = (width.bytes() as u64, 0);
    let step = if args.given(4).is_some() { args.integer::<u32>(4)?.into() } else { bytes };
    Region::new(space, first, step * (count as u64 - 1) + bytes)?;
    for address in (0..count as u64).map(|index| first + index * step) {
        match shell.ioc.vme.bus()?.window(Region::new(space, address, bytes)?)?.read(0, width) {
            Ok(value) => {
                answers += 1;
                writeln!(shell.out, "{space} {address:#x} answers {value:#x}")?;
            }
            Err(Fault::BusError) => {}
            Err(fault) => return Err(format!("{address:#x}: {fault}").into()),
        }
    }
    Ok(writeln!(shell.out, "{answers} of {count} answered")?)
}
