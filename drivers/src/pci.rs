//! The PCI cards of this machine, as sysfs shows them. Errors are sentences for the operator, with the cure.

mod selector;

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use self::selector::hex;
pub use self::selector::{Address, Selector};
use crate::{Device, Window, mmap, uio, vfio};

/// How many BARs a function can have.
pub const BARS: u8 = 6;

/// The kernel's folder for the bus.
#[derive(Clone, Debug)]
pub struct Tree(PathBuf);

impl Tree {
    /// This machine's.
    pub fn system() -> Self {
        Self::at(Path::new("/sys/bus/pci"))
    }

    /// One that is laid out like `/sys/bus/pci`.
    pub fn at(folder: &Path) -> Self {
        Self(folder.to_owned())
    }

    /// Every function, by address. A machine without the bus has none.
    pub fn functions(&self) -> Vec<Function> {
        let addresses = names(&self.0.join("devices")).filter_map(|name| Address::parse(&name));
        let mut functions: Vec<_> = addresses.filter_map(|address| self.function(address)).collect();
        functions.sort_by_key(|function| function.address);
        functions
    }

    /// The function that `selector` means.
    pub fn find(&self, selector: &Selector) -> Result<Function, String> {
        selector.choose(self.functions())
    }

    /// The function at `address`, as it is now.
    pub fn function(&self, address: Address) -> Option<Function> {
        let folder = self.0.join("devices").join(address.to_string());
        let is_in = |slot: &String| {
            let place = read(&self.0.join("slots").join(slot).join("address"));
            place.is_some_and(|place| address.to_string().starts_with(&(place + ".")))
        };
        Some(Function {
            address,
            vendor: hex(&read(&folder.join("vendor"))?)?,
            device: hex(&read(&folder.join("device"))?)?,
            class: hex(&read(&folder.join("class"))?)?,
            driver: link_name(&folder.join("driver")),
            group: link_name(&folder.join("iommu_group")).and_then(|group| group.parse().ok()),
            slot: names(&self.0.join("slots")).find(is_in),
            irq: read(&folder.join("irq")).and_then(|irq| irq.parse().ok()).filter(|&irq| irq != 0),
            folder,
        })
    }

    /// Hands `function` to `driver`, taking it from the one that it has. If that fails, it is handed back.
    pub fn bind(&self, function: &Function, driver: &str) -> Result<(), String> {
        let address = function.address;
        if function.driver.as_deref() == Some(driver) {
            return Ok(());
        }
        if !names(&self.0.join("drivers")).any(|loaded| loaded == driver) {
            return Err(format!("the driver {driver} is not loaded: run `modprobe {driver}`"));
        }
        let chosen = function.folder.join("driver_override");
        let previous = read(&chosen).filter(|previous| previous != "(null)").unwrap_or_default();
        write(&chosen, driver)?;
        let probe = || write(&self.0.join("drivers_probe"), &address.to_string());
        let unbound = function
            .driver
            .iter()
            .try_for_each(|_| write(&function.folder.join("driver/unbind"), &address.to_string()));
        let outcome = unbound.and_then(|()| probe()).and_then(|()| match link_name(&function.folder.join("driver")) {
            Some(bound) if bound == driver => Ok(()),
            _ => Err(format!("{driver} has refused {address}: `dmesg` may say why")),
        });
        outcome.inspect_err(|_| _ = write(&chosen, &(previous + "\n")).and_then(|()| probe()))
    }
}

/// One function of a card, as it was when the [`Tree`] was read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Function {
    pub address: Address,
    pub vendor: u16,
    pub device: u16,
    /// The class, the subclass and the interface, a byte each.
    pub class: u32,
    pub driver: Option<String>,
    /// Its IOMMU group, if there is an IOMMU.
    pub group: Option<u32>,
    /// The label of its slot, if the firmware gives one.
    pub slot: Option<String>,
    /// The kernel's number for its interrupt.
    pub irq: Option<u32>,
    folder: PathBuf,
}

impl Function {
    /// Its BARs that are memory, with their numbers and physical addresses.
    pub fn memory_bars(&self) -> Vec<(u8, Range<u64>)> {
        const MEMORY: u64 = 0x200;
        let bar = |(number, row): (u8, &str)| match *row.split(' ').map(hex).collect::<Option<Vec<u64>>>()? {
            [start, last, flags] if flags & MEMORY != 0 && last > start => Some((number, start..last.checked_add(1)?)),
            _ => None,
        };
        (0..BARS).zip(read(&self.folder.join("resource")).unwrap_or_default().lines()).filter_map(bar).collect()
    }

    /// A BAR as a device: through VFIO if that has the card, else through sysfs, with UIO's interrupt if there is one.
    pub fn open(&self, name: &str, bar: u8) -> Result<Device, String> {
        if self.driver.as_deref() == Some(vfio::DRIVER) {
            return vfio::Card::of(self)?.device(name, bar);
        }
        let uio = names(&self.folder.join("uio")).next();
        if let (Some(driver), None) = (&self.driver, &uio) {
            let address = self.address;
            return Err(format!(
                "the kernel's {driver} drives {address}: run `iocctl bind --force {address}` to take it"
            ));
        }
        let enable = self.folder.join("enable");
        if read(&enable).is_some_and(|users| users == "0") {
            write(&enable, "1")?;
        }
        let window = self.map(bar)?;
        match uio {
            Some(uio) => uio::Node::find(&Path::new("/dev").join(uio))?.device(name, window),
            None => Ok(Device::new(name, window, None, mmap::watch(name, &self.folder.join("vendor"))?)),
        }
    }

    /// Whether VFIO can reset it: by a means of its own, or with the bus of the bridge that it is behind.
    #[doc(hidden)]
    pub fn can_be_reset(&self) -> bool {
        self.folder.join("reset").exists() || self.folder.join("../secondary_bus_number").exists()
    }

    /// The size of a BAR that can be mapped.
    pub(crate) fn bar_size(&self, bar: u8) -> Result<usize, String> {
        let bars = self.memory_bars();
        let size = bars.iter().find(|(number, _)| *number == bar).map(|(_, range)| range.end - range.start);
        size.and_then(|size| size.try_into().ok()).ok_or_else(|| {
            let numbers: Vec<_> = bars.iter().map(|(number, _)| number).collect();
            format!("{} has no memory at BAR {bar}: its memory BARs are {numbers:?}", self.address)
        })
    }

    /// Maps a BAR through sysfs. One that is smaller than a page need not begin at the page's start.
    pub(crate) fn map(&self, bar: u8) -> Result<Window, String> {
        let (size, path) = (self.bar_size(bar)?, self.folder.join(format!("resource{bar}")));
        let start =
            self.memory_bars().into_iter().find(|(number, _)| *number == bar).map_or(0, |(_, range)| range.start);
        let window = open(&path).and_then(|file| Window::map(file.as_fd(), start % mmap::page_size(), size));
        window.map_err(|cause| failure("map", &path, &cause))
    }

    /// The other functions of its IOMMU group that have a driver which keeps VFIO out, with that driver.
    pub fn group_blockers(&self) -> Vec<(Address, String)> {
        let members = self.folder.join("iommu_group/devices");
        let blocker = |name: String| {
            let driver = link_name(&members.join(&name).join("driver"))?;
            let address = Address::parse(&name).filter(|&address| address != self.address)?;
            (![vfio::DRIVER, "pci-stub", "pcieport"].contains(&driver.as_str())).then_some((address, driver))
        };
        names(&members).filter_map(blocker).collect()
    }
}

/// A sysfs attribute, without its newline.
pub(crate) fn read(path: &Path) -> Option<String> {
    Some(fs::read_to_string(path).ok()?.trim_end().to_owned())
}

pub(crate) fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

pub(crate) fn failure(action: &str, path: &Path, cause: &io::Error) -> String {
    let is_denied = cause.kind() == io::ErrorKind::PermissionDenied;
    let cure = if is_denied { ": run as root, or give this user the file, with chown or a udev rule" } else { "" };
    format!("cannot {action} {}: {cause}{cure}", path.display())
}

pub(crate) fn link_name(link: &Path) -> Option<String> {
    Some(fs::read_link(link).ok()?.file_name()?.to_str()?.to_owned())
}

fn write(path: &Path, text: &str) -> Result<(), String> {
    fs::write(path, text).map_err(|cause| failure("write to", path, &cause))
}

fn names(folder: &Path) -> impl Iterator<Item = String> + use<> {
    fs::read_dir(folder).into_iter().flatten().filter_map(|entry| entry.ok()?.file_name().into_string().ok())
}
