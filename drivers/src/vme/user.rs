//! The kernel's `vme_user` driver: each access is a system call on one of its master devices.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::{Capacity, Error, Outbound, Route, Space};
use crate::{Fault, Width};

const MASTERS: usize = 4;

/// The kernel's `struct vme_master`.
#[repr(C, packed)]
struct Master {
    enable: u32,
    vme_addr: u64,
    size: u64,
    aspace: u32,
    cycle: u32,
    dwidth: u32,
}

const VME_SCT: u32 = 0x1;
const VME_SUPER: u32 = 0x1000;
const VME_DATA: u32 = 0x8000;
const VME_D32: u32 = 0x4;

nix::ioctl_write_ptr!(set_master, 0xae, 4, Master);

#[derive(Debug)]
pub(super) struct Masters(Vec<File>);

impl Masters {
    pub fn open(folder: &Path) -> Result<Self, Error> {
        let open = |number| {
            let path = folder.join(format!("m{number}"));
            File::options().read(true).write(true).open(&path).map_err(|cause| {
                Error::Refused(format!("cannot open `{}`: {cause}; is vme_user loaded, with bus=0?", path.display()))
            })
        };
        (0..MASTERS).map(open).collect::<Result<_, _>>().map(Self)
    }
}

impl Route for Masters {
    fn name(&self) -> &'static str {
        "vme_user"
    }

    /// The kernel finds the PCI addresses, and large windows may fail for lack of them.
    fn capacity(&self) -> Capacity {
        Capacity { windows: MASTERS, grain: 1 << 20, room: u64::MAX }
    }

    fn open(&self, &Outbound { number, region, .. }: &Outbound) -> Result<(), Error> {
        let aspace = match region.space {
            Space::A16 => 0x1,
            Space::A24 => 0x2,
            Space::A32 => 0x4,
            Space::Csr => 0x10,
        };
        let cycle = VME_SCT | VME_SUPER | VME_DATA;
        let master = Master { enable: 1, vme_addr: region.address, size: region.bytes, aspace, cycle, dwidth: VME_D32 };
        // SAFETY: the file is open, and the kernel only reads `master`, which has the layout that it expects.
        let outcome = unsafe { set_master(self.0[number].as_raw_fd(), &raw const master) };
        outcome.map(drop).map_err(|cause| Error::Refused(format!("m{number} refuses a window on {region}: {cause}")))
    }

    /// The kernel keeps its windows apart, and `open` replaces one.
    fn close(&self, _: usize) -> Result<(), Error> {
        Ok(())
    }

    fn read(&self, outbound: &Outbound, offset: usize, width: Width) -> Result<u64, Fault> {
        let mut bytes = [0; 8];
        whole(self.0[outbound.number].read_at(&mut bytes[..width.bytes()], offset as u64), width)?;
        Ok(u64::from_le_bytes(bytes))
    }

    fn write(&self, outbound: &Outbound, offset: usize, width: Width, value: u64) -> Result<(), Fault> {
        whole(self.0[outbound.number].write_at(&value.to_le_bytes()[..width.bytes()], offset as u64), width)
    }
}

/// The kernel counts the bytes that came before the first bus error.
fn whole(moved: io::Result<usize>, width: Width) -> Result<(), Fault> {
    if moved.map_err(|_| Fault::Gone)? == width.bytes() { Ok(()) } else { Err(Fault::BusError) }
}
