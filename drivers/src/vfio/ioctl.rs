//! VFIO's system calls, as `linux/vfio.h` describes them.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_int};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::fs::FileExt;

use memmap2::MmapRaw;
use nix::errno::Errno;
use vfio_bindings::bindings::vfio::*;

/// The command register's bit that lets the card answer at its BARs.
pub const MEMORY_SPACE: u16 = 1 << 1;
/// The one that lets it write to memory, as DMA and MSI do.
pub const BUS_MASTER: u16 = 1 << 2;

pub fn is_viable(group: &File) -> nix::Result<bool> {
    let mut status = vfio_group_status { argsz: size::<vfio_group_status>(), flags: 0 };
    // SAFETY: this is the request's own structure, and it states its size.
    unsafe { call(group, GROUP_GET_STATUS, &raw mut status) }?;
    Ok(status.flags & VFIO_GROUP_FLAGS_VIABLE != 0)
}

pub fn set_container(group: &File, container: &File) -> nix::Result<()> {
    // SAFETY: the request reads one descriptor.
    unsafe { call(group, GROUP_SET_CONTAINER, &mut container.as_raw_fd()) }.map(drop)
}

pub fn set_iommu(container: &File) -> nix::Result<()> {
    // SAFETY: the request takes a number, and reaches no memory.
    unsafe { call::<u8>(container, SET_IOMMU, std::ptr::without_provenance_mut(VFIO_TYPE1v2_IOMMU as usize)) }.map(drop)
}

pub fn open_device(group: &File, name: &CStr) -> nix::Result<File> {
    // SAFETY: the request only reads the name, and returns a descriptor that nobody else owns.
    unsafe { call(group, GROUP_GET_DEVICE_FD, name.as_ptr().cast_mut()).map(|device| File::from_raw_fd(device)) }
}

pub fn region(device: &File, index: u32) -> nix::Result<vfio_region_info> {
    let mut region = vfio_region_info { argsz: size::<vfio_region_info>(), index, ..Default::default() };
    // SAFETY: as in `is_viable`.
    unsafe { call(device, DEVICE_GET_REGION_INFO, &raw mut region) }.map(|_| region)
}

pub fn count_vectors(device: &File, index: u32) -> nix::Result<u32> {
    let mut info = vfio_irq_info { argsz: size::<vfio_irq_info>(), index, ..Default::default() };
    // SAFETY: as in `is_viable`.
    unsafe { call(device, DEVICE_GET_IRQ_INFO, &raw mut info) }.map(|_| info.count)
}

/// Enables as many vectors as there are `events`. One whose event is -1 stays silent.
pub fn enable_vectors(device: &File, index: u32, events: &[RawFd]) -> nix::Result<()> {
    let flags = VFIO_IRQ_SET_DATA_EVENTFD | VFIO_IRQ_SET_ACTION_TRIGGER;
    let mut words = vec![0, flags, index, 0, events.len() as u32];
    words.extend(events.iter().map(|event| event.cast_unsigned()));
    set_irqs(device, &mut words)
}

pub fn disable_vectors(device: &File, index: u32) -> nix::Result<()> {
    set_irqs(device, &mut [0, VFIO_IRQ_SET_DATA_NONE | VFIO_IRQ_SET_ACTION_TRIGGER, index, 0, 0])
}

/// Never allocates.
pub fn unmask_intx(device: &File) -> nix::Result<()> {
    set_irqs(device, &mut [0, VFIO_IRQ_SET_DATA_NONE | VFIO_IRQ_SET_ACTION_UNMASK, VFIO_PCI_INTX_IRQ_INDEX, 0, 1])
}

/// Pins `memory`, and lets the container's devices read and write it at `iova`.
pub fn map_dma(container: &File, memory: &MmapRaw, iova: u64) -> nix::Result<()> {
    let mut map = vfio_iommu_type1_dma_map {
        argsz: size::<vfio_iommu_type1_dma_map>(),
        flags: VFIO_DMA_MAP_FLAG_READ | VFIO_DMA_MAP_FLAG_WRITE,
        vaddr: memory.as_ptr().expose_provenance() as u64,
        iova,
        size: memory.len() as u64,
    };
    // SAFETY: as in `is_viable`. The device reaches only these pages, which the kernel keeps from any other use
    // while they are mapped, and to which a raw mapping gives out no reference.
    unsafe { call(container, IOMMU_MAP_DMA, &raw mut map) }.map(drop)
}

pub fn unmap_dma(container: &File, iova: u64, bytes: usize) -> nix::Result<()> {
    unmap(container, 0, iova, bytes)
}

pub fn unmap_all_dma(container: &File) -> nix::Result<()> {
    unmap(container, VFIO_DMA_UNMAP_FLAG_ALL, 0, 0)
}

/// Changes the device's command register.
pub fn update_command(device: &File, change: impl FnOnce(u16) -> u16) -> io::Result<()> {
    let (register, mut old) = (region(device, VFIO_PCI_CONFIG_REGION_INDEX)?.offset + 4, [0; 2]);
    device.read_exact_at(&mut old, register)?;
    device.write_all_at(&change(u16::from_le_bytes(old)).to_le_bytes(), register)
}

fn unmap(container: &File, flags: u32, iova: u64, bytes: usize) -> nix::Result<()> {
    let argsz = size::<vfio_iommu_type1_dma_unmap>();
    let mut unmap = vfio_iommu_type1_dma_unmap { argsz, flags, iova, size: bytes as u64, ..Default::default() };
    // SAFETY: as in `is_viable`.
    unsafe { call(container, IOMMU_UNMAP_DMA, &raw mut unmap) }.map(drop)
}

// The header's requests are macros, which the bindings lack. These count from `VFIO_BASE`.
const SET_IOMMU: u32 = 2;
const GROUP_GET_STATUS: u32 = 3;
const GROUP_SET_CONTAINER: u32 = 4;
const GROUP_GET_DEVICE_FD: u32 = 6;
const DEVICE_GET_REGION_INFO: u32 = 8;
const DEVICE_GET_IRQ_INFO: u32 = 9;
const DEVICE_SET_IRQS: u32 = 10;
const IOMMU_MAP_DMA: u32 = 13;
const IOMMU_UNMAP_DMA: u32 = 14;

/// `words` are a `vfio_irq_set` (size, flags, index, start, count) and its data. The size is filled in here.
fn set_irqs(device: &File, words: &mut [u32]) -> nix::Result<()> {
    assert!(size_of_val(words) >= size_of::<vfio_irq_set>());
    words[0] = size_of_val(words) as u32;
    // SAFETY: the request reads its header, and no more than the size that this states.
    match unsafe { call(device, DEVICE_SET_IRQS, words.as_mut_ptr()) }? {
        0 => Ok(()),
        _fewer_vectors_are_free => Err(Errno::ENOSPC),
    }
}

const fn size<T>() -> u32 {
    size_of::<T>() as u32
}

/// # Safety
/// `argument` must be what the request takes.
unsafe fn call<T>(file: &File, request: u32, argument: *mut T) -> nix::Result<c_int> {
    let request = nix::request_code_none!(VFIO_TYPE, VFIO_BASE + request);
    // SAFETY: the caller vouches for the argument.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), request, argument) })
}
