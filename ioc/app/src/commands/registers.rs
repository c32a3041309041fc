//! Commands that look at registers by hand, and regDev's simulated devices.

use rtioc_devices::Card;
use rtioc_drivers::{Swap, Width};

use crate::shell::Kind::{Integer, Text};
use crate::shell::{Args, Command, Failure, Outcome, Parameter, Shell};

const DEVICE: Parameter = Parameter::required("device", Text, "the device's name");
const OFFSET: Parameter = Parameter::required("offset", Integer, "where the register is, in bytes");
const SIMULATED: &[Parameter] = &[
    DEVICE,
    Parameter::required("size", Integer, "how many bytes it has"),
    Parameter::optional("swap", Integer, "1 makes it big-endian"),
    Parameter::optional("block", Integer, "1 puts it in block mode"),
];
const DEFAULT_BYTES: usize = 128;
const MAX_BYTES: usize = 1 << 20;
const BYTES_IN_A_LINE: usize = 16;

pub const COMMANDS: &[Command] = &[
    Command::new(
        "regDevDisplay",
        "Shows a device's registers in hexadecimal.",
        &[
            DEVICE,
            Parameter::optional("start", Integer, "the first offset"),
            Parameter::optional("dlen", Integer, "the bytes of one access: 1, 2, 4 or 8; 2 if left out"),
            Parameter::optional("bytes", Integer, "how many to show; 128 if left out"),
        ],
        display,
    ),
    Command::new(
        "regDevPut",
        "Writes one register.",
        &[
            DEVICE,
            OFFSET,
            Parameter::required("dlen", Integer, "its bytes: 1, 2, 4 or 8"),
            Parameter::required("value", Integer, "what to write"),
        ],
        |shell, args| {
            put(shell.ioc.cards.find(args.text(0))?, args.integer(1)?, width(args.integer(2)?)?, args.integer(3)?)
        },
    ),
    Command::new("simRegDevConfigure", "Names a device that is memory alone.", SIMULATED, simulate).offline(),
    Command::new("simRegDevAsyncConfigure", "The same as simRegDevConfigure.", SIMULATED, simulate).offline(),
    Command::new(
        "simRegDevSetStatus",
        "Disconnects a simulated device, or connects it again.",
        &[DEVICE, Parameter::required("connected", Integer, "0 or 1")],
        |shell, args| Ok(shell.ioc.regdev.set_connected(args.text(0), args.integer::<i64>(1)? != 0)?),
    ),
    Command::new(
        "simRegDevSetData",
        "Writes one byte of a device.",
        &[DEVICE, OFFSET, Parameter::required("value", Integer, "the byte")],
        |shell, args| put(shell.ioc.cards.find(args.text(0))?, args.integer(1)?, Width::U8, args.integer(2)?),
    ),
];

fn simulate(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let (regdev, name, bytes) = (shell.ioc.regdev, args.text(0), args.integer(1)?);
    let swap = if args.integer::<i64>(2)? == 0 { Swap::NONE } else { Swap::ALL };
    shell.ioc.with_builder(|_| regdev.simulate(name, bytes, swap))??;
    if args.integer::<i64>(3)? != 0 { Ok(regdev.use_blocks(name)?) } else { Ok(()) }
}

fn display(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let window = shell.ioc.cards.find(args.text(0))?.device.window();
    let or_default =
        |index, default| args.integer::<usize>(index).map(|given| if given == 0 { default } else { given });
    let (start, width, bytes) = (args.integer(1)?, width(or_default(2, 2)?)?, or_default(3, DEFAULT_BYTES)?);
    if bytes > MAX_BYTES {
        return Err(format!("at most {MAX_BYTES} bytes are shown at once").into());
    }
    window.check(start, width).map_err(|why| why.to_string())?;
    let end = (start + bytes).min(window.size() + 1 - width.bytes());
    for line in (start..end).step_by(BYTES_IN_A_LINE) {
        let (mut words, mut text) = (String::new(), String::new());
        for offset in (line..end.min(line + BYTES_IN_A_LINE)).step_by(width.bytes()) {
            let bits = window.read(offset, width).map_err(|fault| format!("cannot read {offset:#x}: {fault}"))?;
            words += &format!(" {bits:0digits$x}", digits = 2 * width.bytes());
            let in_memory = window.swap().apply(bits, width).to_le_bytes();
            text.extend(
                in_memory[..width.bytes()]
                    .iter()
                    .map(|&byte| if matches!(byte, b' '..=b'~') { char::from(byte) } else { '.' }),
            );
        }
        let columns = BYTES_IN_A_LINE / width.bytes() * (2 * width.bytes() + 1);
        writeln!(shell.out, "{line:04x}:{words:<columns$} | {text}")?;
    }
    Ok(())
}

fn put(card: &Card, offset: usize, width: Width, value: i64) -> Outcome {
    let (window, span) = (card.device.window(), i128::from(width.mask()) + 1);
    if !(-span / 2..span).contains(&value.into()) {
        return Err(format!("{value:#x} does not fit in {} bits", 8 * width.bytes()).into());
    }
    window.check(offset, width).map_err(|why| why.to_string())?;
    Ok(window.modify(offset, width, u64::MAX, value as u64).map_err(|fault| fault.to_string())?)
}

fn width(bytes: usize) -> Result<Width, Failure> {
    Width::from_bytes(bytes).ok_or_else(|| format!("DLEN must be 1, 2, 4 or 8, not {bytes}").into())
}
