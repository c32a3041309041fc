//! Any file that can be mapped, as EPICS's mmap module names it. Errors are sentences for the operator.

use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use nix::unistd::{SysconfVar, sysconf};
use rtioc_rt::thread::{self, Class, Spec, ThreadInfo};

use crate::device::{Bus, Connection};
use crate::pci::failure;
use crate::uio::Node;
use crate::{Device, Interrupt, InterruptError, Swap, Window};

/// The most memory that may be simulated. All of it is faulted in.
pub const MAX_SIMULATED_BYTES: usize = 1 << 30;

/// An address space with its flags, such as `/dev/shm/card&SwapDWords`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Space {
    /// What is mapped.
    pub memory: Memory,
    /// The byte order.
    pub swap: Swap,
    /// Whether records work on a copy, which is moved as a whole.
    pub block: bool,
}

/// What a [`Space`] maps.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Memory {
    /// A regular file or a device.
    File(PathBuf),
    /// Zeroed memory of the IOC's own.
    Simulated,
    /// `csr`, `16`, `24` or `32`.
    Vme(String),
}

impl FromStr for Space {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut words = text.split(['&', '|', ',', ';', '+', ' ']);
        let first = words.next().unwrap_or_default();
        let (memory, mut block) = match first.to_ascii_lowercase().as_str() {
            "" => (Memory::File("/dev/mem".into()), false),
            "sim" | "-1" => (Memory::Simulated, false),
            "csr" => (Memory::Vme("csr".to_owned()), false),
            other => vme_code(other).unwrap_or((Memory::File(first.into()), false)),
        };
        let mut swap = Swap::NONE;
        for flag in words {
            match flag.to_ascii_lowercase().as_str() {
                "swapwords" | "swapbytepairs" => swap = swap.then(Swap::BYTE_PAIRS),
                "swapwordpairs" => swap = swap.then(Swap::WORD_PAIRS),
                "swapdwordpairs" => swap = swap.then(Swap::DWORD_PAIRS),
                "swapdwords" => swap = swap.then(Swap::BYTE_PAIRS).then(Swap::WORD_PAIRS),
                "swapqwords" => swap = swap.then(Swap::ALL),
                "block" => block = true,
                // It permits DMA, which the mmap module has on VxWorks alone.
                "dma" | "" => {}
                "map" => return Err("the flag `map` is not supported, as a client could read an array while the card changes it: leave it out, and process the record to copy the array".to_owned()),
                _ => return Err(format!("`{flag}` is no flag: there are SwapWords, SwapDWords, SwapQWords, SwapBytePairs, SwapWordPairs, SwapDWordPairs, block and dma")),
            }
        }
        Ok(Self { memory, swap, block })
    }
}

impl Space {
    /// Maps `bytes` from `base`. Vector 0 is the UIO device `interrupt`, or else the mapped file if that is one.
    /// Any other vector n is `/dev/uio`n.
    pub fn open(&self, name: &str, base: u64, bytes: usize, interrupt: Option<&Path>) -> Result<Device, String> {
        let (window, node) = match &self.memory {
            _ if bytes == 0 => return Err("the size must be above 0".to_owned()),
            Memory::Vme(space) => return Err(format!("`{space}` is a VME address space, which needs a bridge")),
            Memory::Simulated if bytes > MAX_SIMULATED_BYTES => {
                return Err(format!("at most {MAX_SIMULATED_BYTES} bytes can be simulated"));
            }
            Memory::Simulated => (Window::anonymous(bytes).map_err(|cause| cause.to_string())?, None),
            Memory::File(path) => (map(path, base, bytes)?, Node::find(path).ok()),
        };
        let default = interrupt.map(Node::find).transpose()?.or(node);
        let witness = default.as_ref().map(Node::witness).or_else(|| self.sysfs_witness());
        let connection = witness.map(|witness| watch(name, &witness)).transpose()?.unwrap_or_default();
        Ok(Device::new(name, window.swapped(self.swap), Some(Arc::new(Vectors { default })), connection))
    }

    /// For a PCI card's `resourceN`.
    fn sysfs_witness(&self) -> Option<PathBuf> {
        let Memory::File(path) = &self.memory else { return None };
        Some(path.canonicalize().ok()?.with_file_name("vendor"))
            .filter(|path| path.starts_with("/sys") && path.exists())
    }
}

/// A VME space as a number, and whether it is in block mode: 0xc is `csr`, 100 more allows DMA, and 200 more blocks.
fn vme_code(text: &str) -> Option<(Memory, bool)> {
    let code = text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u32::from_str_radix(digits, 16)).ok()?;
    let space = match (code / 100, code % 100) {
        (..4, 0xc) => "csr".to_owned(),
        (..4, bits @ (16 | 24 | 32)) => bits.to_string(),
        _ => return None,
    };
    Some((Memory::Vme(space), code >= 200))
}

/// A connection that is lost for good once the sysfs attribute `witness` cannot be read.
///
/// Outside VFIO the kernel asks nobody before it removes a card, and may leave the mapping in place.
pub(crate) fn watch(name: &str, witness: &Path) -> Result<Arc<Connection>, String> {
    const PERIOD: Duration = Duration::from_millis(100);
    let witness = File::open(witness).map_err(|cause| failure("read", witness, &cause))?;
    let connection = Arc::<Connection>::default();
    let watched = Arc::downgrade(&connection);
    let watch = move || {
        while watched.strong_count() > 0 && witness.read_at(&mut [0], 0).is_ok() {
            std::thread::sleep(PERIOD);
        }
        watched.upgrade().inspect(|connection| connection.lose("the kernel has removed it".to_owned()));
    };
    let spec = Spec { name: format!("watch-{name}"), class: Class::Housekeeping };
    thread::spawn(spec, watch).map_err(|cause| format!("cannot start a thread: {cause}"))?;
    Ok(connection)
}

pub(crate) fn page_size() -> u64 {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().map_or(4096, i64::unsigned_abs)
}

fn map(path: &Path, base: u64, bytes: usize) -> Result<Window, String> {
    // O_SYNC makes physical memory uncached. O_NONBLOCK keeps a mistaken terminal from holding up the start.
    let file = File::options().read(true).write(true).custom_flags(libc::O_SYNC | libc::O_NONBLOCK).open(path);
    let file = file.map_err(|cause| failure("open", path, &cause))?;
    let end = base.saturating_add(bytes as u64);
    match file.metadata() {
        Ok(found) if found.is_file() && found.len() < end => {
            Err(format!("{} has {} bytes, and the window ends at {end}", path.display(), found.len()))
        }
        _ => Window::map(file.as_fd(), base, bytes).map_err(|cause| failure("map", path, &cause)),
    }
}

#[derive(Debug)]
struct Vectors {
    default: Option<Node>,
}

impl Vectors {
    fn node(&self, vector: u32) -> Option<Node> {
        let numbered = || Node::find(Path::new(&format!("/dev/uio{vector}"))).ok();
        self.default.clone().filter(|_| vector == 0).or_else(numbered)
    }
}

impl Bus for Vectors {
    fn take(&self, vector: u32) -> Result<Interrupt, InterruptError> {
        let cure = "vector n is /dev/uio<n>, unless mmapConfigure names a source for vector 0, or irqPoll a counter";
        self.node(vector).ok_or(InterruptError::Refused { vector, cause: nix::Error::ENODEV, cure })?.interrupt(vector)
    }

    fn favour(&self, vector: u32, waiter: &ThreadInfo) -> Result<(), String> {
        self.node(vector).map_or(Ok(()), |node| node.favour(vector, waiter))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_space_may_be_given_by_its_number() {
        let pairs = [("0xc", "csr"), ("0x10", "16"), ("124", "24&dma"), ("332", "32&block"), ("-1", "sim")];
        for (number, name) in pairs {
            assert_eq!(number.parse::<Space>(), name.parse(), "{number}");
        }
    }
}
