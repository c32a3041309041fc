//! The kernel's three objects, container, group and device, for as long as a card is plugged in.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, Weak};

use memmap2::MmapRaw;
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};
use rtioc_rt::pi_mutex::PiMutex;
use vfio_bindings::bindings::vfio::{VFIO_PCI_REQ_IRQ_INDEX, VFIO_REGION_INFO_FLAG_MMAP};

use super::keeper::Loan;
use super::{DRIVER, ioctl, require_iommu};
use crate::pci::{self, Function, failure};

/// An open device. The kernel has it back once this is dropped and its BARs are unmapped.
#[derive(Debug)]
pub struct Handle {
    pub device: Arc<File>,
    function: Function,
    /// The IOVA and size of each buffer. The container may outlive this device, for another of its group.
    mapped: Vec<(u64, usize)>,
    group: Arc<Group>,
    /// The loan under which the keeper has been given the device.
    kept_by: Weak<Loan>,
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
        let (device, function) = (Arc::new(device), function.clone());
        let handle = Self { device, function, mapped: Vec::new(), group, kept_by: Weak::new() };
        ioctl::update_command(&handle.device, |bits| bits | ioctl::MEMORY_SPACE).map_err(failed)?;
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
        ioctl::update_command(&self.device, |bits| bits | ioctl::BUS_MASTER)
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

    /// Has the keeper hold the device open, even one that has started since the last call.
    pub fn keep(&mut self) -> io::Result<()> {
        let Group { number, file, container, loan } = &*self.group;
        let mut loan = loan.lock();
        let standing = match loan.take().filter(|loan| !loan.is_void()) {
            Some(standing) => standing,
            None => Arc::new(Loan::ask(*number)?.0),
        };
        let loan = loan.insert(standing);
        if !Weak::ptr_eq(&self.kept_by, &Arc::downgrade(loan)) {
            loan.keep(self.function.address, [&self.device, container, file])?;
            self.kept_by = Arc::downgrade(loan);
        }
        Ok(())
    }

    /// Has the keeper close the device, whichever IOC had it kept.
    pub fn stop_keeping(&mut self) {
        self.kept_by = Weak::new();
        if let Some(loan) = &*self.group.loan.lock() {
            // A keeper that does not answer has gone, and has closed it.
            _ = loan.close(self.function.address);
        }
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
    number: u32,
    file: File,
    container: File,
    /// `None` while there is no keeper.
    loan: PiMutex<Option<Arc<Loan>>>,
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
        let (loan, kept) = match Loan::ask(number) {
            Ok((loan, kept)) => (Some(Arc::new(loan)), kept),
            Err(_) => (None, None),
        };
        let [container, file] = kept.map_or_else(|| Self::open_files(number, function), Ok)?;
        let group = Arc::new(Self { number, file, container, loan: PiMutex::new(loan) });
        open.insert(number, Arc::downgrade(&group));
        Ok(group)
    }

    /// The container and the group.
    fn open_files(number: u32, function: &Function) -> Result<[File; 2], String> {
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
        Ok([container, file])
    }
}

fn open_node(name: &str) -> Result<File, String> {
    let path = Path::new("/dev/vfio").join(name);
    pci::open(&path).map_err(|cause| match cause.kind() {
        io::ErrorKind::ResourceBusy => {
            format!(
                "another process has {}: stop it, as a group has one owner (a keeper lends only to its group)",
                path.display()
            )
        }
        io::ErrorKind::NotFound => {
            format!("there is no {}: run `modprobe {DRIVER}`, or pass it into the container", path.display())
        }
        _ => failure("open", &path, &cause),
    })
}
