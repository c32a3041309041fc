//! A real bridge: its registers and its interrupt through VFIO, and its aperture through physical memory.
//!
//! The windows decode PCI addresses that are in no BAR, and VFIO maps only BARs. The kernel's own drivers take such
//! addresses from what is free on the bridge's PCI bus. So does the user here, and we check the choice.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;

use super::tsi148::Tsi148;
use super::universe::Universe;
use super::{Aperture, Bus, Error};
use crate::Window;
use crate::pci::{Selector, Tree};
use crate::vfio::Card;

const MEMORY: &str = "/dev/mem";
const MEMORY_MAP: &str = "/proc/iomem";

impl Bus {
    /// Takes over the bridge that `selector` means, with an aperture of `bytes` at the physical `address`.
    pub fn on_vfio(selector: &Selector, address: u64, bytes: u64) -> Result<Self, Error> {
        Aperture::check(address, bytes)?;
        let function = Tree::system().find(selector).map_err(Error::Refused)?;
        let id = u32::from(function.device) << 16 | u32::from(function.vendor);
        if ![Tsi148::ID, Universe::ID].contains(&id) {
            return Err(Error::UnknownChip(id)); // Before VFIO resets a card that is not ours.
        }
        let unusable = |file, cause| Error::Refused(format!("cannot use {file}: {cause}; see docs/vme.md"));
        let map = fs::read_to_string(MEMORY_MAP).map_err(|cause| unusable(MEMORY_MAP, cause))?;
        let name = function.address.to_string();
        let pci_bus = name.rsplit_once(':').map_or("", |(domain_and_bus, _)| domain_and_bus);
        check_free(&map, pci_bus, address, address + bytes - 1).map_err(Error::Refused)?;

        // O_SYNC makes the mapping uncached.
        let memory = File::options().read(true).write(true).custom_flags(libc::O_SYNC).open(MEMORY);
        let memory = memory.and_then(|file| Window::map(file.as_fd(), address, bytes as usize));
        let aperture = Aperture::new(address, memory.map_err(|cause| unusable(MEMORY, cause))?)?;
        let card = Card::of(&function).map_err(Error::Refused)?;
        let (registers, line) = (card.bar(0).map_err(Error::Refused)?, card.intx().map_err(Error::Refused)?);
        Ok(Self { card: Some(card), ..Self::on_bridge(&registers, aperture, line)? })
    }
}

/// Whether the kernel's memory `map` sends `first..=last` to `pci_bus`, and has given none of it to anything there.
fn check_free(map: &str, pci_bus: &str, first: u64, last: u64) -> Result<(), String> {
    let entries: Vec<_> = map.lines().filter_map(entry).collect();
    if entries.iter().all(|&(_, end, _)| end == 0) {
        return Err(format!("{MEMORY_MAP} hides its addresses: the IOC needs CAP_SYS_ADMIN to check the aperture"));
    }
    let own = format!("PCI Bus {pci_bus}");
    // An entry comes after those that enclose it, so the last one to touch the aperture must be the bus itself.
    let touching: Vec<_> = entries.iter().filter(|&&(start, end, _)| start <= last && first <= end).collect();
    match touching.last() {
        Some(&&(start, end, name)) if name == own && start <= first && last <= end => Ok(()),
        Some((start, end, name)) if *name != own => Err(format!("the aperture is in {start:#x}-{end:#x}, {name}")),
        _ => Err("the aperture is not all on the bridge's PCI bus".to_owned()),
    }
    .map_err(|why| format!("{why}: choose a free part of `{own}` in {MEMORY_MAP}"))
}

fn entry(line: &str) -> Option<(u64, u64, &str)> {
    let (range, name) = line.trim().split_once(" : ")?;
    let (start, end) = range.split_once('-')?;
    Some((u64::from_str_radix(start, 16).ok()?, u64::from_str_radix(end, 16).ok()?, name))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAP: &str = "\
00100000-7fffffff : System RAM
80000000-dfffffff : PCI Bus 0000:00
  90000000-9fffffff : PCI Bus 0000:03
    90000000-90000fff : 0000:03:04.0
  a0000000-a0ffffff : PCI Bus 0000:04
";

    #[test]
    fn an_aperture_must_be_free_and_on_the_bridges_own_bus() {
        let check = |first: u64| check_free(MAP, "0000:03", first, first + 0xff_ffff);
        assert_eq!((check(0x9100_0000), check(0x9f00_0000)), (Ok(()), Ok(())));
        let refusals = [
            (0x1000_0000, "System RAM"),
            (0x9000_0000, "0000:03:04.0"),
            (0x9f80_0000, "PCI Bus 0000:04"),
            (0xb000_0000, "PCI Bus 0000:00"),
            (0xf000_0000, "not all on"),
        ];
        for (first, cause) in refusals {
            assert!(check(first).unwrap_err().contains(cause), "{first:#x}");
        }
        let hidden = check_free("00000000-00000000 : PCI Bus 0000:03", "0000:03", 0, 0xffff);
        assert!(hidden.unwrap_err().contains("CAP_SYS_ADMIN"));
    }
}
