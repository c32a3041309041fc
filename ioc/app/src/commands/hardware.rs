//! Commands that reach real hardware: VFIO, UIO and mapped files. `iocctl check` only reads their arguments.

use std::path::Path;

use rtioc_drivers::pci::{self, Selector, Tree};
use rtioc_drivers::vfio::{self, Signalling};
use rtioc_drivers::{Device, mmap, uio};

use crate::shell::Kind::{Integer, Text};
use crate::shell::{Args, Command, Outcome, Parameter, Shell};

const NAME: Parameter = Parameter::required("device", Text, "the name by which records reach it");

pub const COMMANDS: &[Command] = &[
    Command::new(
        "vfioConfigure",
        "Names a BAR of a PCI card that is bound to VFIO.",
        &[
            NAME,
            Parameter::required("card", Text, "its address, its vendor:device, or slot=LABEL; instance=N may follow"),
            Parameter::optional("bar", Integer, "0 to 5"),
            Parameter::optional("interrupts", Text, "msix, msi or intx; the first that the card has if left out"),
        ],
        configure_vfio,
    )
    .offline(),
    Command::new(
        "dmaConfigure",
        "Names a buffer that a VFIO card can read and write. It has the card's vectors.",
        &[
            NAME,
            Parameter::required("card", Text, "a name that vfioConfigure has given"),
            Parameter::required("address", Integer, "where the card finds the buffer; a multiple of the page size"),
            Parameter::required("size", Integer, "in bytes"),
        ],
        configure_dma,
    )
    .offline(),
    Command::new(
        "uioConfigure",
        "Names a memory map of a UIO device, whose interrupt is vector 0.",
        &[
            NAME,
            Parameter::required("file", Text, "such as /dev/uio0"),
            Parameter::optional("map", Integer, "the map, from 0; a BAR if the driver offers no maps"),
        ],
        |shell, args| {
            let (file, map) = (Path::new(args.text(1)), args.integer(2)?);
            add(shell, args, |name| uio::Node::find(file)?.open(name, map))
        },
    )
    .offline(),
    Command::new(
        "mmapConfigure",
        "Names a part of a file that can be mapped.",
        &[
            NAME,
            Parameter::required("base", Integer, "where the window begins in the file"),
            Parameter::required("size", Integer, "in bytes"),
            Parameter::optional(
                "space",
                Text,
                "the file, `sim`, or VME's 16, 24, 32 or csr, then flags such as &SwapDWords; /dev/mem if left out",
            ),
            Parameter::optional("source", Text, "the UIO device or the VME vector that is vector 0"),
            Parameter::optional("level", Integer, "a VME interrupt level"),
        ],
        configure_mmap,
    )
    .offline(),
    Command::new(
        "devPCIShow",
        "Lists the PCI cards.",
        &[
            Parameter::optional("level", Integer, "1 adds the class, the driver and the IOMMU group, 2 the BARs"),
            Parameter::optional("vendor", Integer, "only this vendor's"),
            Parameter::optional("device", Integer, "only this model"),
            Parameter::optional("exact", Integer, "1 takes a vendor or device of 0 as it is, not for any"),
        ],
        show_pci,
    ),
];

fn add(shell: &Shell, args: &Args<'_>, open: impl FnOnce(&str) -> Result<Device, String>) -> Outcome {
    let (cards, name) = (shell.ioc.cards, args.text(0));
    Ok(shell.ioc.with_builder(|_| if cards.is_offline() { Ok(()) } else { cards.add(name, || open(name)) })??)
}

fn configure_vfio(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let (selector, bar): (Selector, u8) = (args.text(1).parse()?, args.integer(2)?);
    let signalling: Option<Signalling> = args.given(3).map(str::parse).transpose()?;
    if bar >= pci::BARS {
        return Err(format!("there is no BAR {bar}: they are numbered from 0 to {}", pci::BARS - 1).into());
    }
    add(shell, args, |name| {
        let card = vfio::Card::open(&selector)?;
        signalling.into_iter().try_for_each(|signalling| card.signal_by(signalling))?;
        card.device(name, bar)
    })
}

fn configure_dma(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let (owner, iova, bytes) = (shell.ioc.cards.find(args.text(1))?, args.integer(2)?, args.integer(3)?);
    add(shell, args, |name| {
        let card = vfio::Card::behind(&owner.device);
        card.ok_or_else(|| format!("`{}` is no VFIO device, and DMA needs the IOMMU", args.text(1)))?
            .dma_buffer(name, iova, bytes)
    })
}

fn configure_mmap(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let (base, bytes, space): (u64, usize, mmap::Space) = (args.integer(1)?, args.integer(2)?, args.text(3).parse()?);
    let source = args.given(4).filter(|&source| source != "0");
    if let mmap::Memory::Vme(name) = &space.memory {
        let (region, wiring) = super::vme::mapping(name, base, bytes, args)?;
        let bus = shell.ioc.vme.bus();
        add(shell, args, |name| bus?.device(name, region, space.swap, wiring).map_err(|why| why.to_string()))?;
    } else if source.is_some_and(|source| source.starts_with(|c: char| c.is_ascii_digit()))
        || args.integer::<i64>(5)? != 0
    {
        return Err("a VME interrupt vector or level needs a VME address space".into());
    } else {
        add(shell, args, |name| space.open(name, base, bytes, source.map(Path::new)))?;
    }
    shell.ioc.regdev.swap_runs(args.text(0), space.swap)?;
    if space.block { Ok(shell.ioc.regdev.use_blocks(args.text(0))?) } else { Ok(()) }
}

fn show_pci(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let (level, is_exact) = (args.integer::<i64>(0)?, args.integer::<i64>(3)? != 0);
    let fits = |wanted: u16, found| wanted == found || wanted == 0 && !is_exact;
    let (vendor, device) = (args.integer(1)?, args.integer(2)?);
    for card in Tree::system().functions().iter().filter(|card| fits(vendor, card.vendor) && fits(device, card.device))
    {
        let (address, irq) = (card.address, card.irq.unwrap_or_default());
        writeln!(shell.out, "PCI {address} IRQ {irq}\n  vendor:device {:04x}:{:04x}", card.vendor, card.device)?;
        if level >= 1 {
            let [driver, slot, group] =
                [card.driver.clone(), card.slot.clone(), card.group.map(|group| group.to_string())]
                    .map(|text| text.unwrap_or_else(|| "none".to_owned()));
            writeln!(shell.out, "  class {:06x}, slot {slot}, driver {driver}, IOMMU group {group}", card.class)?;
        }
        for (bar, range) in card.memory_bars().into_iter().filter(|_| level >= 2) {
            writeln!(shell.out, "  BAR {bar}: {} bytes at {:#x}", range.end - range.start, range.start)?;
        }
    }
    Ok(())
}
