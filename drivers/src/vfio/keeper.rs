//! Keeps cards open from one IOC to the next, so that their outputs stay as they are.
//!
//! VFIO resets a card when its last descriptor closes, and again when the first one opens. Emptying `reset_method` is
//! not enough, as the kernel then resets the card's whole bus. So another process keeps a copy of the descriptors. An
//! IOMMU group can be opened only once, so it also lends them to the next IOC.
//!
//! A client names a group, and is its only borrower while it stays connected. It is told [`BUSY`], or [`UNKNOWN`], or
//! is sent the container and the group. It may then send a device's number with the device, the container and the
//! group, to have it kept; or the number alone, to have it closed. Each of those is acknowledged.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use vfio_bindings::bindings::vfio::{VFIO_PCI_NUM_IRQS, VFIO_PCI_REQ_IRQ_INDEX};

use super::ioctl;
use crate::fd_passing::{receive, send};
use crate::interrupt::{is_ready, new_event};
use crate::pci::Address;

/// Where the keeper listens.
pub const SOCKET: &str = "/run/rtioc-keeper/socket";

const BUSY: i64 = -1;
const UNKNOWN: i64 = 0;
const DONE: i64 = 1;
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_CLIENTS: usize = 256;

/// Whether a keeper answers.
pub fn is_running() -> bool {
    UnixStream::connect(SOCKET).is_ok()
}

/// Serves until the process is ended, which lets the kernel reset every card that no IOC has open.
pub fn serve() -> io::Result<Infallible> {
    if is_running() {
        return Err(io::Error::new(io::ErrorKind::AddrInUse, "a keeper is running already"));
    }
    Path::new(SOCKET).parent().map_or(Ok(()), fs::create_dir_all)?;
    _ = fs::remove_file(SOCKET);
    let listener = UnixListener::bind(SOCKET)?;
    fs::set_permissions(SOCKET, Permissions::from_mode(0o660))?;
    let mut keeper = Keeper::default();
    loop {
        keeper.wait(&listener)?;
        keeper.hear_clients();
        keeper.yield_to_kernel();
        if is_readable(&listener)
            && let Ok((socket, _)) = listener.accept()
            && keeper.clients.len() < MAX_CLIENTS
        {
            socket.set_write_timeout(Some(TIMEOUT))?;
            keeper.clients.push(Client { socket, group: None });
        }
    }
}

/// A client's sole use of one IOMMU group.
#[derive(Debug)]
pub(super) struct Loan(UnixStream);

impl Loan {
    /// Also returns the container and the group, if the keeper has them.
    pub fn ask(group: u32) -> io::Result<(Self, Option<[File; 2]>)> {
        let socket = UnixStream::connect(SOCKET)?;
        send(&socket, group.into(), None)?;
        let files = match receive(&socket, deadline())? {
            (BUSY, _) => return Err(io::ErrorKind::ResourceBusy.into()),
            (_, Some(container)) => Some([container.into(), receive_file(&socket)?]),
            (_, None) => None,
        };
        Ok((Self(socket), files))
    }

    /// Whether the keeper has gone, and has closed what it had.
    pub fn is_void(&self) -> bool {
        is_readable(&self.0)
    }

    /// `files` are the device, the container and the group.
    pub fn keep(&self, address: Address, files: [&File; 3]) -> io::Result<()> {
        files.into_iter().try_for_each(|file| send(&self.0, address.number(), Some(file.as_fd())))?;
        receive(&self.0, deadline()).map(drop)
    }

    pub fn close(&self, address: Address) -> io::Result<()> {
        send(&self.0, address.number(), None)?;
        receive(&self.0, deadline()).map(drop)
    }
}

#[derive(Default)]
struct Keeper {
    /// The oldest first, so that an IOC's end is heard before its successor's request.
    clients: Vec<Client>,
    groups: BTreeMap<i64, Group>,
}

struct Client {
    socket: UnixStream,
    group: Option<i64>,
}

struct Group {
    /// By their numbers. They close first.
    devices: BTreeMap<i64, Device>,
    file: File,
    container: File,
}

struct Device {
    file: File,
    /// Signalled when the kernel wants the card back, while no IOC has it.
    request: OwnedFd,
}

impl Keeper {
    fn wait(&self, listener: &UnixListener) -> io::Result<()> {
        let requests = self.groups.values().flat_map(|group| group.devices.values()).map(|each| each.request.as_fd());
        let sockets = self.clients.iter().map(|client| client.socket.as_fd()).chain([listener.as_fd()]);
        let mut all: Vec<_> = requests.chain(sockets).map(|file| PollFd::new(file, PollFlags::POLLIN)).collect();
        match poll(&mut all, PollTimeout::NONE) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(cause) => Err(cause.into()),
        }
    }

    fn hear_clients(&mut self) {
        for mut client in std::mem::take(&mut self.clients) {
            if !is_readable(&client.socket) || self.answer(&mut client).is_ok() {
                self.clients.push(client);
            } else if let Some(group) = client.group.and_then(|number| self.groups.get(&number)) {
                group.quiesce();
            }
        }
    }

    fn answer(&mut self, client: &mut Client) -> io::Result<()> {
        let socket = &client.socket;
        match (client.group, receive(socket, deadline())?) {
            (None, (number, _)) if self.clients.iter().any(|other| other.group == Some(number)) => {
                send(socket, BUSY, None)
            }
            (None, (number, _)) => {
                client.group = Some(number);
                let Some(group) = self.groups.get(&number) else { return send(socket, UNKNOWN, None) };
                [&group.container, &group.file].into_iter().try_for_each(|file| send(socket, DONE, Some(file.as_fd())))
            }
            (Some(group), (device, Some(file))) => {
                let device_to_keep = Device { file: file.into(), request: new_event()? };
                let (container, file) = (receive_file(socket)?, receive_file(socket)?);
                let group = self.groups.entry(group).or_insert(Group { devices: BTreeMap::new(), file, container });
                group.devices.insert(device, device_to_keep);
                send(socket, DONE, None)
            }
            (Some(group), (device, None)) => {
                self.groups.get_mut(&group).and_then(|group| group.devices.remove(&device));
                self.groups.retain(|_, group| !group.devices.is_empty());
                send(socket, DONE, None)
            }
        }
    }

    /// Closes the cards that are being unplugged or unbound.
    fn yield_to_kernel(&mut self) {
        self.groups.retain(|_, group| {
            group.devices.retain(|_, device| !is_readable(&device.request));
            !group.devices.is_empty()
        });
    }
}

impl Group {
    /// Does what closing would have done, but for the reset: no more DMA and no more interrupts.
    fn quiesce(&self) {
        for Device { file, request } in self.devices.values() {
            _ = ioctl::update_command(file, |bits| bits & !ioctl::BUS_MASTER);
            // Those that are not in use refuse.
            (0..VFIO_PCI_NUM_IRQS).for_each(|index| _ = ioctl::disable_vectors(file, index));
            _ = ioctl::enable_vectors(file, VFIO_PCI_REQ_IRQ_INDEX, &[request.as_raw_fd()]);
        }
        _ = ioctl::unmap_all_dma(&self.container);
    }
}

fn is_readable(file: &impl AsFd) -> bool {
    is_ready(file, PollFlags::POLLIN, PollTimeout::ZERO) == Ok(true)
}

fn receive_file(socket: &UnixStream) -> io::Result<File> {
    receive(socket, deadline())?.1.map(File::from).ok_or_else(|| io::Error::other("a descriptor is missing"))
}

fn deadline() -> Option<Instant> {
    Some(Instant::now() + TIMEOUT)
}
