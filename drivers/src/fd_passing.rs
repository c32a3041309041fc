//! One message on a Unix socket: a little-endian 64-bit integer, with at most one descriptor.
#![allow(unsafe_code)]

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::Instant;

use nix::poll::{PollFlags, PollTimeout};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

use crate::interrupt::is_ready;

pub(crate) fn send(socket: &UnixStream, value: i64, file: Option<BorrowedFd<'_>>) -> io::Result<()> {
    let file = file.map(|file| [file.as_raw_fd()]);
    let rights = file.as_ref().map(|file| ControlMessage::ScmRights(file));
    let bytes = value.to_le_bytes();
    sendmsg::<()>(socket.as_raw_fd(), &[IoSlice::new(&bytes)], rights.as_slice(), MsgFlags::MSG_NOSIGNAL, None)?;
    Ok(())
}

pub(crate) fn receive(socket: &UnixStream, deadline: Option<Instant>) -> io::Result<(i64, Option<OwnedFd>)> {
    let (mut bytes, mut filled, mut files) = ([0; 8], 0, Vec::new());
    while filled < bytes.len() {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let timeout = left.map_or(Ok(PollTimeout::NONE), PollTimeout::try_from).map_err(io::Error::other)?;
        if !is_ready(socket, PollFlags::POLLIN, timeout)? {
            return Err(io::Error::new(io::ErrorKind::TimedOut, "the server is silent, or busy with another client"));
        }
        match receive_part(socket, &mut bytes[filled..], &mut files)? {
            0 => return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed the connection")),
            count => filled += count,
        }
        if files.len() > 1 {
            return Err(io::Error::other("the server sent several descriptors in one message"));
        }
    }
    Ok((i64::from_le_bytes(bytes), files.pop()))
}

fn receive_part(socket: &UnixStream, bytes: &mut [u8], files: &mut Vec<OwnedFd>) -> io::Result<usize> {
    // Room for the most that Linux passes at once, so that each gets an owner to close it.
    let mut control = nix::cmsg_space!([RawFd; 253]);
    let mut buffers = [IoSliceMut::new(bytes)];
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut buffers, Some(&mut control), MsgFlags::MSG_CMSG_CLOEXEC)?;
    for control in message.cmsgs().map_err(|_| io::Error::other("this process has too many open files"))? {
        if let ControlMessageOwned::ScmRights(received) = control {
            // SAFETY: the kernel has just opened these descriptors, and nothing else knows of them.
            files.extend(received.into_iter().map(|file| unsafe { OwnedFd::from_raw_fd(file) }));
        }
    }
    Ok(message.bytes)
}
