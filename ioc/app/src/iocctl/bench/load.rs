//! Background load. It is threads of this process and files without names, so nothing of it can be left behind.

use std::hint::black_box;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use clap::value_parser;
use rtioc_ca::config::ClientConfig;
use serde::{Deserialize, Serialize};

use super::Result;
use super::stimulus::{Puts, Stimulus};

const MIB: usize = 1 << 20;
const FOOTPRINT: usize = 64 * MIB;
const CACHE_LINE: usize = 64;
const ELEMENTS: usize = 1000;
const CLIENT_PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::Args, Serialize, Deserialize)]
#[command(next_help_heading = "Background load")]
pub struct Load {
    /// Threads that compute, up to 256
    #[arg(long = "load-cpu", value_name = "N", default_value_t = 0, value_parser = value_parser!(u16).range(..=256))]
    pub cpu: u16,
    /// Threads that each sweep 64 MiB through the caches, up to 16
    #[arg(long = "load-memory", value_name = "N", default_value_t = 0, value_parser = value_parser!(u16).range(..=16))]
    pub memory: u16,
    /// Threads that each write and sync 64 MiB beside the results, again and again, up to 16
    #[arg(long = "load-disk", value_name = "N", default_value_t = 0, value_parser = value_parser!(u16).range(..=16))]
    pub disk: u16,
    /// Channel Access clients that each put and monitor 1,000 elements, at up to 100 Hz; up to 100
    #[arg(long = "load-ca", value_name = "N", default_value_t = 0, value_parser = value_parser!(u16).range(..=100))]
    pub ca: u16,
}

/// They stop when this is dropped.
#[derive(Default)]
pub struct Workers {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<Result<()>>>,
}

impl Load {
    /// All but the clients. The disk is that of `folder`.
    pub fn start(&self, folder: &Path) -> Result<Workers> {
        let mut workers = Workers::default();
        for _ in 0..self.cpu {
            let mut random = fastrand::Rng::new();
            workers.repeat("load-cpu", move |_| {
                black_box((0..10_000).fold(0.0, |sum, _| sum + random.f64().sqrt()));
                Ok(())
            })?;
        }
        for _ in 0..self.memory {
            let mut memory = vec![1u8; FOOTPRINT];
            workers.repeat("load-memory", move |_| {
                black_box(&mut memory).iter_mut().step_by(CACHE_LINE).for_each(|byte| *byte = byte.wrapping_add(1));
                Ok(())
            })?;
        }
        for _ in 0..self.disk {
            let (file, mut block) = (tempfile::tempfile_in(folder)?, vec![0; MIB]);
            fastrand::fill(&mut block); // So that no file system compresses it away.
            workers.repeat("load-disk", move |round| {
                file.write_all_at(&block, (round % (FOOTPRINT / MIB) * MIB) as u64)?;
                Ok(file.sync_data()?)
            })?;
        }
        Ok(workers)
    }

    /// The records that the clients use.
    pub fn database(&self) -> String {
        let record = |client| {
            format!("record(waveform, \"{}\") {{ field(FTVL, LONG) field(NELM, {ELEMENTS}) }}\n", name(client))
        };
        (0..self.ca).map(record).collect()
    }

    pub fn start_clients(&self, address: &ClientConfig) -> Result<Workers> {
        let mut workers = Workers::default();
        for client in 0..self.ca {
            let (mut puts, mut sent) = (Puts::connect(address, &name(client))?, 0);
            puts.put(&[sent; ELEMENTS]);
            workers.repeat("load-ca", move |_| {
                if puts.look()? == sent as u64 {
                    std::thread::sleep(CLIENT_PAUSE);
                    sent += 1;
                    puts.put(&[sent; ELEMENTS]);
                }
                Ok(())
            })?;
        }
        Ok(workers)
    }
}

impl Workers {
    /// Fails if any has given up, since the figures would then be those of a lighter load.
    pub fn check(&mut self) -> Result<()> {
        match self.threads.extract_if(.., |thread| thread.is_finished()).next().map(JoinHandle::join) {
            None => Ok(()),
            Some(Ok(Err(cause))) => Err(format!("the background load has failed: {cause}").into()),
            Some(_) => Err("the background load has failed".into()),
        }
    }

    fn repeat(&mut self, name: &str, mut step: impl FnMut(usize) -> Result<()> + Send + 'static) -> Result<()> {
        let stop = Arc::clone(&self.stop);
        let work = move || (0..).take_while(|_| !stop.load(Relaxed)).try_for_each(&mut step);
        self.threads.push(Builder::new().name(name.to_owned()).spawn(work)?);
        Ok(())
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

fn name(client: u16) -> String {
    format!("bench:load{client}")
}
