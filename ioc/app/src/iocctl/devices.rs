//! Lists the machine's PCI cards, and hands one to VFIO.

use std::io::{self, Write};

use rtioc_drivers::kernel_irq::{self, Wish};
use rtioc_drivers::pci::{Selector, Tree};
use rtioc_drivers::vfio;
use rtioc_syntax::Diagnostic;
use serde::Serialize;

use super::{Options, Trouble};
use crate::control::Request;

/// Hand a PCI card to VFIO, until it is unplugged or the machine restarts
#[derive(clap::Args)]
pub struct BindOptions {
    /// Its address, its vendor:device, or slot=LABEL; instance=N may follow
    card: Selector,
    /// Take it from the driver that it has, even if that serves a disk or the network
    #[arg(long)]
    force: bool,
    /// Hand it to uio_pci_generic instead, which needs no IOMMU
    #[arg(long)]
    uio: bool,
}

#[derive(Serialize)]
struct Row {
    address: String,
    id: String,
    class: String,
    slot: Option<String>,
    iommu_group: Option<u32>,
    driver: Option<String>,
}

pub(super) fn list(options: &Options) -> Result<(), Trouble> {
    let rows: Vec<_> = (Tree::system().functions().into_iter())
        .map(|card| Row {
            address: card.address.to_string(),
            id: format!("{:04x}:{:04x}", card.vendor, card.device),
            class: format!("{:06x}", card.class),
            slot: card.slot,
            iommu_group: card.group,
            driver: card.driver,
        })
        .collect();
    let mut table = format!("{:<13} {:<10} {:<7} {:<6} {:>5}  DRIVER\n", "ADDRESS", "ID", "CLASS", "SLOT", "GROUP");
    for Row { address, id, class, slot, iommu_group, driver } in &rows {
        let group = iommu_group.map(|group| group.to_string());
        let [slot, group, driver] = [slot, &group, driver].map(|text| text.as_deref().unwrap_or("-"));
        table += &format!("{address:<13} {id:<10} {class:<7} {slot:<6} {group:>5}  {driver}\n");
    }
    options.print(&rows, table)
}

/// Goes on past an interrupt that cannot be placed.
pub(super) fn steer(options: &Options) -> Result<(), Trouble> {
    let wishes: Vec<_> = super::ask(&options.client()?, &Request::Interrupts)?;
    let grant = |(irq, thread, cpus, priority)| kernel_irq::grant(&Wish { irq, thread, cpus, priority }).err();
    let failures: Vec<_> = wishes.into_iter().filter_map(grant).collect();
    if failures.is_empty() { Ok(()) } else { Err(super::failed(failures.join("\n"))) }
}

pub fn bind(options: &BindOptions) -> Result<(), String> {
    let tree = Tree::system();
    let card = tree.find(&options.card)?;
    let (address, wanted) = (card.address, if options.uio { "uio_pci_generic" } else { vfio::DRIVER });
    let group = (!options.uio).then(|| vfio::require_iommu(&card)).transpose()?;
    if let Some(driver) = card.driver.as_deref().filter(|&driver| driver != wanted && !options.force) {
        return Err(format!("{address} has the driver {driver}: if nothing needs that, add --force"));
    }
    tree.bind(&card, wanted)?;
    let node = group.map(|group| format!(", as /dev/vfio/{group}")).unwrap_or_default();
    let _ = writeln!(io::stdout(), "{address} is bound to {wanted}{node}");
    for (other, driver) in card.group_blockers().into_iter().filter(|_| group.is_some()) {
        let warning =
            Diagnostic::warning(format!("it cannot be opened while {driver} drives {other}, in its IOMMU group"));
        let _ =
            writeln!(io::stderr(), "{}", warning.hint("bind that too, or move the card to another slot".to_owned()));
    }
    Ok(())
}

/// Returns only if it cannot go on, with the reason.
pub(super) fn keep() -> String {
    let Err(cause) = vfio::keeper::serve();
    format!("cannot keep cards at {}: {cause}", vfio::keeper::SOCKET)
}
