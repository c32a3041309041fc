//! The kernel's share of an interrupt: its CPU, and on PREEMPT_RT its thread.
//!
//! That thread starts at SCHED_FIFO 50 on any CPU, where a scan of ours could keep it from announcing a sample.
#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::{fs, io};

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use rtioc_rt::poison::lock;
use rtioc_rt::thread::ThreadInfo;

/// The number of the interrupt that has a handler of this name.
pub(crate) fn find(handler: &str) -> Option<u32> {
    let table = fs::read_to_string("/proc/interrupts").ok()?;
    let row = table.lines().find(|row| row.split([' ', ',']).any(|word| word == handler))?;
    row.split_once(':')?.0.trim().parse().ok()
}

/// Where an interrupt belongs: on the CPUs of the thread that waits for it, and above that thread's priority.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Wish {
    pub irq: u32,
    pub thread: String,
    pub cpus: Vec<usize>,
    pub priority: u8,
}

/// What this process has asked for, with or without success.
pub fn wishes() -> Vec<Wish> {
    lock(&WISHES).values().cloned().collect()
}

/// Fulfils the wish of a process that lacks the right. So that it gains no more, only VFIO's and UIO's interrupts move.
pub fn grant(wish: &Wish) -> Result<(), String> {
    let handlers = fs::read_dir(format!("/proc/irq/{}", wish.irq)).into_iter().flatten().flatten();
    let is_uio = |name: &str| {
        fs::read_dir("/sys/class/uio")
            .into_iter()
            .flatten()
            .flatten()
            .any(|node| fs::read_to_string(node.path().join("name")).is_ok_and(|own| own.trim() == name))
    };
    match handlers
        .filter_map(|entry| entry.file_name().into_string().ok())
        .any(|name| name.starts_with("vfio-") || is_uio(&name))
    {
        true => place(wish),
        false => Err(format!("interrupt {} is not that of a card under VFIO or UIO", wish.irq)),
    }
}

static WISHES: Mutex<BTreeMap<String, Wish>> = Mutex::new(BTreeMap::new());

/// Moves interrupt `irq` to the waiter's CPUs, and lifts its threads above the waiter.
pub(crate) fn favour(irq: u32, waiter: &ThreadInfo) -> Result<(), String> {
    if waiter.priority == 0 {
        return Ok(()); // The IOC has said that it is not real-time.
    }
    let wish = Wish { irq, thread: waiter.name.clone(), cpus: waiter.cpus.clone(), priority: waiter.priority };
    lock(&WISHES).insert(wish.thread.clone(), wish.clone());
    place(&wish)
}

fn place(waiter @ &Wish { irq, .. }: &Wish) -> Result<(), String> {
    let cpus = waiter.cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
    let (priority, affinity) = (waiter.priority.min(98) + 1, format!("/proc/irq/{irq}/smp_affinity_list"));
    let is_steered = fs::read_to_string(&affinity).is_ok_and(|now| now.trim() == cpus);
    let steered = if is_steered { Ok(()) } else { fs::write(&affinity, &cpus) };
    let lifted = threads(irq).try_for_each(|thread| lift(thread, priority, &waiter.cpus));
    lifted.map_err(io::Error::from).and(steered).map_err(|cause| {
        format!(
            "the kernel's interrupt {irq} is not placed with thread {} ({cause}): as root, run `iocctl steer`, or write {cpus} \
             to {affinity} and give any thread irq/{irq}-* the priority {priority} with chrt",
            waiter.thread.escape_debug()
        )
    })
}

/// A shared line has one for each handler, and stays masked until all have run.
fn threads(irq: u32) -> impl Iterator<Item = Pid> {
    const KERNEL_THREAD: u32 = 0x0020_0000;
    let prefix = format!("irq/{irq}-");
    fs::read_dir("/proc").into_iter().flatten().filter_map(move |process| {
        let status = fs::read_to_string(process.ok()?.path().join("stat")).ok()?;
        let ((pid, name), (_, fields)) = (status.split_once(" (")?, status.rsplit_once(") ")?);
        let flags: u32 = fields.split(' ').nth(6)?.parse().ok()?;
        (name.starts_with(&prefix) && flags & KERNEL_THREAD != 0).then_some(Pid::from_raw(pid.parse().ok()?))
    })
}

fn lift(thread: Pid, priority: u8, cpus: &[usize]) -> nix::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    // It would follow its interrupt anyway, but only at the next one.
    let _ = sched_setaffinity(thread, &set);
    let mut parameters = libc::sched_param { sched_priority: 0 };
    // SAFETY: `parameters` is writable and outlives the call.
    Errno::result(unsafe { libc::sched_getparam(thread.as_raw(), &mut parameters) })?;
    if parameters.sched_priority < priority.into() {
        parameters.sched_priority = priority.into();
        // SAFETY: `parameters` outlives the call.
        Errno::result(unsafe { libc::sched_setscheduler(thread.as_raw(), libc::SCHED_FIFO, &parameters) })?;
    }
    Ok(())
}
