//! The kernel's three objects, container, group and device, for as long as a card is plugged in.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, Weak};

use memmap2::MmapRaw;
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};
use rtioc_rt::pi_mutex::PiMutex;
use vfio_bindings::bindings::vfio::{VFIO_PCI_CONFIG_REGION_INDEX, VFIO_PCI_REQ_IRQ_INDEX, VFIO_REGION_INFO_FLAG_MMAP};

use super::{DRIVER, ioctl, require_iommu};
use crate::pci::{self, Function, failure};

/// The command register's bit that lets the card answer at its BARs.
const MEMORY_SPACE: u16 = 1 << 1;
/// The one that lets it write to memory, as DMA and MSI do.
const BUS_MASTER: u16 = 1 << 2;

/// An open device. The kernel has it back once this is dropped and its BARs are unmapped.
#[derive(Debug)]
pub struct Handle {
    pub device: Arc<File>,
    function: Function,
    /// The IOVA and size of each buffer. The container may outlive this device, for another of its group.
    mapped: Vec<(u64, usize)>,
    group: Arc<Group>,
}

impl Handle {
    /// The kernel signals `request` when it wants the device back.
    pub fn open(function: &Function, request: &OwnedFd) -> Result<Self, String> {
        let (address, group) = (function.address, require_iommu(function)?);
        match function.driver.as_deref() {
            Some(DRIVER) => {}
            Some(other) => {
                return Err(format!(
                    "{address} has the driver {other}, not {DRIVER}: run `iocctl bind --force {address}`"
                ));
            }
            None => return Err(format!("{address} is not bound to {DRIVER}: run `iocctl bind {address}`")),
        }
        let group = Group::open(group, function)?;
        let failed = |cause: io::Error| format!("VFIO cannot open {address}: {cause}: `dmesg` may say why");
        let name = CString::new(address.to_string()).map_err(|cause| failed(cause.into()))?;
        let device = ioctl::open_device(&group.file, &name).map_err(|cause| failed(cause.into()))?;
        ioctl::enable_vectors(&device, VFIO_PCI_REQ_IRQ_INDEX, &[request.as_raw_fd()])
            .map_err(|cause| failed(cause.into()))?;
        let handle = Self { device: Arc::new(device), function: function.clone(), mapped: Vec::new(), group };
        handle.command(MEMORY_SPACE).map_err(failed)?;
        Ok(handle)
    }

    /// Where a BAR lies in the device's file, and its size.
    pub fn bar(&self, bar: u8) -> Result<(u64, usize), String> {
        let size = self.function.bar_size(bar)?;
        match ioctl::region(&self.device, bar.into()) {
            Ok(region) if region.flags & VFIO_REGION_INFO_FLAG_MMAP != 0 => Ok((region.offset, size)),
            _ => Err(format!(
                "VFIO will not map BAR {bar} of {0}, which may share a page: boot with pci=resource_alignment={0}",
                self.function.address
            )),
        }
    }

    pub fn become_bus_master(&self) -> io::Result<()> {
        self.command(BUS_MASTER)
    }

    pub fn map_dma(&mut self, memory: &MmapRaw, iova: u64) -> Result<(), String> {
        ioctl::map_dma(&self.group.container, memory, iova).map_err(|cause| {
            let cure = match cause {
                Errno::ENOMEM => format!(
                    "the limit of locked memory is {} KiB; lift it with `ulimit -l unlimited` or systemd's LimitMEMLOCK=infinity",
                    getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(bytes, _)| bytes / 1024)
                ),
                Errno::EEXIST => "it overlaps another buffer of this IOMMU group; choose another address".to_owned(),
                _ => "choose an address that the IOMMU can reach and has not reserved".to_owned(),
            };
            format!("cannot map {} bytes for DMA at {iova:#x} ({}): {cure}", memory.len(), cause.desc())
        })?;
        self.mapped.push((iova, memory.len()));
        self.become_bus_master().map_err(|cause| format!("cannot let the card write to memory: {cause}"))
    }

    /// Sets `bits` in the command register.
    fn command(&self, bits: u16) -> io::Result<()> {
        let (register, mut old) = (ioctl::region(&self.device, VFIO_PCI_CONFIG_REGION_INDEX)?.offset + 4, [0; 2]);
        self.device.read_exact_at(&mut old, register)?;
        self.device.write_all_at(&(u16::from_le_bytes(old) | bits).to_le_bytes(), register)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        for &(iova, bytes) in &self.mapped {
            let _ = ioctl::unmap_dma(&self.group.container, iova, bytes);
        }
    }
}

/// An IOMMU group in a container of its own, so that a card reaches no other group's buffers.
#[derive(Debug)]
struct Group {
    file: File,
    container: File,
}

impl Group {
    /// A group can be opened once, so its functions share it.
    fn open(number: u32, function: &Function) -> Result<Arc<Self>, String> {
        static OPEN: std::sync::LazyLock<PiMutex<BTreeMap<u32, Weak<Group>>>> =
            std::sync::LazyLock::new(PiMutex::default);
        let mut open = OPEN.lock();
        if let Some(group) = open.get(&number).and_then(Weak::upgrade) {
            return Ok(group);
        }
        let (container, file) = (open_node("vfio")?, open_node(&number.to_string())?);
        if ioctl::is_viable(&file) != Ok(true) {
            let blockers = function.group_blockers();
            let others: Vec<_> = blockers.iter().map(|(address, driver)| format!("{address} ({driver})")).collect();
            return Err(format!(
                "IOMMU group {number} is not viable, as the kernel drives {} in it: hand each over with \
                 `iocctl bind --force`, or move the card to another slot",
                others.join(", ")
            ));
        }
        ioctl::set_container(&file, &container).and_then(|()| ioctl::set_iommu(&container)).map_err(|cause| {
            let cure = match cause {
                Errno::EPERM => "switch on interrupt remapping, in the firmware and with intremap=on",
                _ => "run `modprobe vfio_iommu_type1`",
            };
            format!("VFIO cannot use the IOMMU for group {number} ({}): {cure}", cause.desc())
        })?;
        let group = Arc::new(Self { file, container });
        open.insert(number, Arc::downgrade(&group));
        Ok(group)
    }
}

fn open_node(name: &str) -> Result<File, String> {
    let path = Path::new("/dev/vfio").join(name);
    pci::open(&path).map_err(|cause| match cause.kind() {
        io::ErrorKind::ResourceBusy => {
            format!("another process has {}: stop it, as a group has one owner", path.display())
        }
        io::ErrorKind::NotFound => {
            format!("there is no {}: run `modprobe {DRIVER}`, or pass it into the container", path.display())
        }
        _ => failure("open", &path, &cause),
    })
}
