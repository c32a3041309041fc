//! Cards that a UIO driver offers: memory maps, and one interrupt. Errors are sentences for the operator.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Weak};

use nix::errno::Errno;
use rtioc_rt::pi_mutex::PiMutex;
use rtioc_rt::thread::ThreadInfo;

use crate::device::{Bus, Connection};
use crate::interrupt::{Mask, new_event};
use crate::pci::{self, failure};
use crate::{Device, Interrupt, InterruptError, Window, kernel_irq, mmap};

/// One of `/dev/uio*`.
#[derive(Clone, Debug)]
pub struct Node {
    path: PathBuf,
    /// Where sysfs describes it.
    folder: PathBuf,
    /// How many interrupts it had had when it was found.
    first_count: u32,
}

impl Node {
    /// The UIO device at `path`, which may be a link.
    pub fn find(path: &Path) -> Result<Self, String> {
        let file = fs::metadata(path).map_err(|cause| {
            format!("cannot find {}: {cause}: bind the card to a UIO driver, such as uio_pci_generic", path.display())
        })?;
        let folder = format!("/sys/dev/char/{}:{}", libc::major(file.rdev()), libc::minor(file.rdev()));
        let folder = fs::canonicalize(folder).ok().filter(|folder| {
            file.file_type().is_char_device()
                && pci::link_name(&folder.join("subsystem")).is_some_and(|class| class == "uio")
        });
        let folder = folder.ok_or_else(|| format!("{} is not a UIO device", path.display()))?;
        Ok(Self {
            path: std::path::absolute(path).unwrap_or_else(|_| path.to_owned()),
            first_count: count(&folder),
            folder,
        })
    }

    /// A memory map as a device, with the interrupt as vector 0. If the driver offers no maps, `map` is a PCI BAR.
    pub fn open(&self, name: &str, map: u8) -> Result<Device, String> {
        let window = match self.function() {
            Some(function) if !self.folder.join("maps").exists() => function.map(map)?,
            _ => self.map(map)?,
        };
        self.device(name, window)
    }

    /// All windows of one node share its vector.
    pub(crate) fn device(&self, name: &str, window: Window) -> Result<Device, String> {
        static OPEN: LazyLock<PiMutex<BTreeMap<PathBuf, Weak<Connection>>>> = LazyLock::new(PiMutex::default);
        let mut open = OPEN.lock();
        let connection = open.get(&self.folder).and_then(Weak::upgrade);
        let connection = connection.map_or_else(|| mmap::watch(name, &self.witness()), Ok)?;
        open.insert(self.folder.clone(), Arc::downgrade(&connection));
        Ok(Device::new(name, window, Some(Arc::new(self.clone())), connection))
    }

    /// A file that can be read for as long as the device is there.
    pub(crate) fn witness(&self) -> PathBuf {
        self.folder.join("name")
    }

    /// Its interrupt, to be known as `vector`.
    pub(crate) fn interrupt(&self, vector: u32) -> Result<Interrupt, InterruptError> {
        let refused = |cause: std::io::Error| InterruptError::Refused {
            vector,
            cause: Errno::from_raw(cause.raw_os_error().unwrap_or_default()),
            cure: "the UIO driver must offer an interrupt, and this user must own its device and its PCI `config` file",
        };
        let file = pci::open(&self.path).map_err(refused)?;
        let seen = count(&self.folder);
        let mask = match nix::unistd::write(&file, &UNMASK) {
            Ok(_) => Some(Unmask::Driver(file.try_clone().map_err(refused)?)),
            Err(Errno::ENOSYS)
                if pci::read(&self.folder.join("name")).is_some_and(|name| name == "uio_pci_generic") =>
            {
                Some(Unmask::Config(pci::open(&self.folder.join("device/config")).map_err(refused)?))
            }
            Err(Errno::ENOSYS) => None, // The driver answers the card itself.
            Err(cause) => return Err(refused(cause.into())),
        };
        let interrupt = Interrupt::on_uio(file.into(), seen, new_event().map_err(|cause| refused(cause.into()))?);
        // The file tells only of what comes after it is opened.
        if seen != self.first_count {
            interrupt.waker().wake();
        }
        let Some(mask) = mask else { return Ok(interrupt) };
        if matches!(mask, Unmask::Config(_)) {
            mask.unmask();
        }
        Ok(interrupt.unmasked_by(Arc::new(mask)))
    }

    fn map(&self, map: u8) -> Result<Window, String> {
        let attribute = |name| {
            let text = pci::read(&self.folder.join(format!("maps/map{map}/{name}")))?;
            u64::from_str_radix(text.strip_prefix("0x")?, 16).ok()
        };
        let (start, size) = (attribute("offset").unwrap_or_default(), attribute("size"));
        let size = size.and_then(|size| usize::try_from(size.checked_sub(start)?).ok());
        let size = size
            .ok_or_else(|| format!("{} has no map {map}: see {}/maps", self.path.display(), self.folder.display()))?;
        // The page number chooses the map.
        let offset = u64::from(map) * mmap::page_size() + start;
        let window = pci::open(&self.path).and_then(|file| Window::map(file.as_fd(), offset, size));
        window.map_err(|cause| failure("map", &self.path, &cause))
    }

    fn function(&self) -> Option<pci::Function> {
        pci::Tree::system().find(&pci::link_name(&self.folder.join("device"))?.parse().ok()?).ok()
    }
}

impl Bus for Node {
    fn take(&self, vector: u32) -> Result<Interrupt, InterruptError> {
        if vector == 0 { self.interrupt(vector) } else { Err(InterruptError::Missing { vector, offered: 1 }) }
    }

    fn favour(&self, _: u32, waiter: &ThreadInfo) -> Result<(), String> {
        let irq = self.function().and_then(|function| function.irq);
        let irq = irq.or_else(|| kernel_irq::find(&pci::read(&self.folder.join("name"))?));
        irq.map_or(Ok(()), |irq| kernel_irq::favour(irq, waiter))
    }
}

/// How many interrupts the device has had.
fn count(folder: &Path) -> u32 {
    pci::read(&folder.join("event")).and_then(|total| total.parse().ok()).unwrap_or_default()
}

const UNMASK: [u8; 4] = 1u32.to_ne_bytes();

#[derive(Debug)]
enum Unmask {
    Driver(File),
    /// uio_pci_generic takes no write. It sets Interrupt Disable in the command register, for us to clear.
    Config(File),
}

impl Mask for Unmask {
    fn unmask(&self) {
        let _ = match self {
            Self::Driver(file) => nix::unistd::write(file, &UNMASK).map(drop).map_err(Into::into),
            Self::Config(config) => clear_interrupt_disable(config),
        };
    }
}

/// With the whole register, as the kernel does: after a write of one byte, QEMU forgets an interrupt that is pending.
fn clear_interrupt_disable(config: &File) -> std::io::Result<()> {
    const COMMAND: u64 = 4;
    const INTERRUPT_DISABLE: u16 = 1 << 10;
    let mut command = [0; 2];
    config.read_exact_at(&mut command, COMMAND)?;
    config.write_all_at(&(u16::from_le_bytes(command) & !INTERRUPT_DISABLE).to_le_bytes(), COMMAND)
}
