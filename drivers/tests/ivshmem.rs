//! The ivshmem client against our server, and against scripted servers that misbehave.

use std::fs::File;
use std::io::{IoSlice, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use rtioc_drivers::ivshmem::{self, ConnectError, Server};
use rtioc_drivers::{Device, Fault, InterruptError, Width};

#[test]
fn one_ioc_after_another_shares_the_memory_and_counts_only_its_own_interrupts() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("card");
    let server = Server::bind(&path, 4096, 2).unwrap();
    assert!(!server.ring(0));
    for turn in 0..3 {
        let device = ivshmem::connect("card", &path).unwrap();
        let register = device.window().register(4092, Width::U32).unwrap();
        register.write(register.read() + 1);
        assert_eq!(server.window().register(4092, Width::U32).unwrap().read(), turn + 1);
        assert_eq!([0, 1, 1, 2].map(|vector| server.ring(vector)), [true, true, true, false]);
        assert_eq!([1, 0].map(|vector| device.interrupt(vector).unwrap().wait().unwrap()), [2, 1]);
        assert!(server.ring(0) && device.is_connected());
        drop(device);
        eventually(|| !server.has_client());
    }
}

#[test]
fn a_server_that_goes_wakes_the_waiter_and_leaves_the_device_disconnected() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("card");
    let server = Server::bind(&path, 64, 1).unwrap();
    let device = ivshmem::connect("card", &path).unwrap();
    let mut interrupt = device.interrupt(0).unwrap();
    assert_eq!(device.interrupt(1).unwrap_err(), InterruptError::Missing { vector: 1, offered: 1 });
    drop(server);
    assert_eq!(interrupt.wait().unwrap(), 0);
    assert_eq!(device.fault(), Some("the server closed the connection"));
    assert!(ivshmem::connect("card", &path).unwrap_err().to_string().contains("No such file"));
}

#[test]
fn the_next_server_of_the_same_size_brings_the_device_and_its_vector_back() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("card");
    let server = Server::bind(&path, 64, 1).unwrap();
    let device = ivshmem::connect("card", &path).unwrap();
    let mut interrupt = device.interrupt(0).unwrap();
    drop(server);
    assert_eq!((interrupt.wait().unwrap(), device.window().read(0, Width::U32)), (0, Err(Fault::Gone)));

    let larger = Server::bind(&path, 128, 1).unwrap();
    eventually(|| device.fault().unwrap().contains("has 128 bytes, and had 64"));
    drop(larger);

    let server = Server::bind(&path, 64, 1).unwrap();
    server.window().write(0, Width::U32, 9).unwrap();
    eventually(|| device.is_connected());
    assert!(server.ring(0));
    assert_eq!((interrupt.wait().unwrap(), device.window().read(0, Width::U32)), (1, Ok(9)));
    drop(server);
    assert_eq!(interrupt.wait().unwrap(), 0);
}

#[test]
fn a_server_replaces_a_dead_socket_but_no_living_one_and_no_file() {
    let folder = tempfile::tempdir().unwrap();
    let (socket, notes) = (folder.path().join("card"), folder.path().join("notes"));
    drop(UnixListener::bind(&socket).unwrap());
    let _living = Server::bind(&socket, 64, 1).unwrap();
    std::fs::write(&notes, "keep").unwrap();
    assert!(Server::bind(&socket, 64, 1).is_err() && Server::bind(&notes, 64, 1).is_err());
    assert!(socket.exists() && notes.is_file());
}

#[test]
fn a_non_blocking_eventfd_is_waited_for_and_keeps_its_flags() {
    let event = EventFd::from_flags(EfdFlags::EFD_NONBLOCK).unwrap();
    let (device, socket) = connect_to(|socket| greet(socket, &memory(64)));
    send(&socket, 7, &[&event]);
    let device = device.unwrap();
    let mut interrupt = device.interrupt(0).unwrap();
    let waiter = std::thread::spawn(move || interrupt.wait().unwrap());
    std::thread::sleep(Duration::from_millis(20));
    event.write(3).unwrap();
    assert_eq!(waiter.join().unwrap(), 3);
    assert!(OFlag::from_bits_retain(fcntl(&event, FcntlArg::F_GETFL).unwrap()).contains(OFlag::O_NONBLOCK));
}

#[test]
fn memory_that_shrinks_disconnects_the_device_instead_of_killing_the_process() {
    let memory = memory(8192);
    let (device, _socket) = connect_to(|socket| greet(socket, &memory));
    let device = device.unwrap();
    let register = device.window().register(4096, Width::U32).unwrap();
    register.write(5);
    assert!(device.is_connected());
    memory.set_len(0).unwrap();
    assert_eq!((register.read(), device.fault()), (0, Some("its memory has shrunk or gone")));
}

#[test]
fn each_bad_handshake_is_refused_with_its_cause() {
    type Script = fn(&UnixStream);
    let scripts: [(Script, &str); 9] = [
        (|socket| send(socket, 1, &[]), "version 1 of the protocol"),
        (|socket| [0, -5].into_iter().for_each(|value| send(socket, value, &[])), "peer id -5"),
        (
            |socket| [0, 1, -1].into_iter().for_each(|value| send(socket, value, &[])),
            "does not carry the shared memory",
        ),
        (|socket| greet(socket, &memory(0)), "has 0 bytes"),
        (|socket| greet(socket, &memory(1 << 40)), "has 1099511627776 bytes"),
        (|socket| greet(socket, socket), "not a regular file"),
        (|socket| send(socket, 0, &[&memory(1), &memory(1)]), "several descriptors"),
        (|socket| socket.shutdown(std::net::Shutdown::Write).unwrap(), "closed the connection"),
        (|mut socket| socket.write_all(&[0; 3]).unwrap(), "silent"),
    ];
    for (script, cause) in scripts {
        let error = connect_to(script).0.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_false_vector_or_a_flood_of_them_disconnects_the_device() {
    let (file, event) = (memory(64), EventFd::new().unwrap());
    let floods: [(&dyn AsFd, _, _); 2] = [
        (&file, 1, "the server's vector 0 is not an eventfd"),
        (&event, ivshmem::MAX_VECTORS + 1, "the server offers more than 256 vectors"),
    ];
    for (vector, count, cause) in floods {
        let (device, socket) = connect_to(|socket| greet(socket, &file));
        let device = device.unwrap();
        (0..count).for_each(|_| send(&socket, 7, &[vector]));
        eventually(|| !device.is_connected());
        assert_eq!(device.fault(), Some(cause));
    }
}

/// The outcome of connecting to a server that runs `script`, and that server's open socket.
fn connect_to(script: impl FnOnce(&UnixStream)) -> (Result<Device, ConnectError>, UnixStream) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("card");
    let listener = UnixListener::bind(&path).unwrap();
    let client = std::thread::spawn(move || ivshmem::connect("card", &path));
    let (socket, _) = listener.accept().unwrap();
    script(&socket);
    (client.join().unwrap(), socket)
}

/// Makes the client peer 7.
fn greet(socket: &UnixStream, memory: &dyn AsFd) {
    send(socket, 0, &[]);
    send(socket, 7, &[]);
    send(socket, -1, &[memory]);
}

fn send(socket: &UnixStream, value: i64, files: &[&dyn AsFd]) {
    let files: Vec<_> = files.iter().map(|file| file.as_fd().as_raw_fd()).collect();
    let (bytes, rights) = (value.to_le_bytes(), [ControlMessage::ScmRights(&files)]);
    sendmsg::<()>(socket.as_raw_fd(), &[IoSlice::new(&bytes)], &rights, MsgFlags::MSG_NOSIGNAL, None).unwrap();
}

/// Memory that takes no seal, like QEMU's.
fn memory(bytes: u64) -> File {
    let file = File::from(memfd_create("test", MFdFlags::empty()).unwrap());
    file.set_len(bytes).unwrap();
    file
}

fn eventually(holds: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(20);
    while !holds() {
        assert!(Instant::now() < deadline);
        std::thread::sleep(Duration::from_millis(1));
    }
}
