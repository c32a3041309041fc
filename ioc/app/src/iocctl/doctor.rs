//! Checks how well the machine suits real time. It only reads.

use std::fs;
use std::path::PathBuf;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use rtioc_drivers::pci::{Function, Tree};
use rtioc_drivers::vfio;
use rtioc_rt::thread::parse_cpu_list;
use serde::{Deserialize, Serialize};

use super::{Options, Trouble};

const CPUS: &str = "sys/devices/system/cpu";
/// An idle state that takes longer than this to leave shows in a loop's latency.
const SLOW_WAKE_US: u64 = 10;
const BOOT_LINE: &str =
    "to the kernel's command line (GRUB_CMDLINE_LINUX in /etc/default/grub, then update-grub and reboot)";

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Finding {
    pub check: String,
    pub ok: bool,
    pub finding: String,
    pub cure: Option<String>,
}

/// What a check has found, and the cure if that needs one.
type Verdict = (String, Option<String>);

/// The machine, as the files under `root` show it.
struct Host {
    root: PathBuf,
}

/// It fails if anything needs a cure.
pub(super) fn run(options: &Options) -> Result<(), Trouble> {
    let findings = findings();
    let draw = |Finding { check, ok, finding, cure }: &Finding| {
        let cure = cure.as_ref().map(|cure| format!("{:18}cure: {cure}\n", "")).unwrap_or_default();
        format!("{:<4}  {check:<11} {finding}\n{cure}", if *ok { "ok" } else { "FIX" })
    };
    options.print(&findings, findings.iter().map(draw).collect())?;
    if findings.iter().all(|finding| finding.ok) { Ok(()) } else { Err(Trouble::Reported) }
}

pub(super) fn findings() -> Vec<Finding> {
    let of_process = [("limits", limits()), ("io_uring", io_uring()), ("card resets", card_resets())];
    let verdicts = Host { root: "/".into() }.examine().into_iter().chain(of_process);
    verdicts
        .map(|(check, (finding, cure))| Finding { check: check.into(), ok: cure.is_none(), finding, cure })
        .collect()
}

impl Host {
    fn examine(&self) -> [(&'static str, Verdict); 8] {
        [
            ("kernel", self.kernel()),
            ("isolation", self.isolation()),
            ("interrupts", self.interrupts()),
            ("governor", self.governor()),
            ("idle states", self.idle_states()),
            ("throttling", self.throttling()),
            ("IOMMU", self.iommu()),
            ("clock", self.clock()),
        ]
    }

    fn kernel(&self) -> Verdict {
        let release = self.read("proc/sys/kernel/osrelease");
        if self.read("sys/kernel/realtime") == "1" || self.read("proc/sys/kernel/version").contains("PREEMPT_RT") {
            return (format!("{release} is PREEMPT_RT"), None);
        }
        (format!("{release} is not PREEMPT_RT"), Some("apt install linux-image-rt-amd64, and boot it".to_owned()))
    }

    fn isolation(&self) -> Verdict {
        let (isolated, online) = (self.read(&format!("{CPUS}/isolated")), self.cpus("online"));
        match (isolated.as_str(), &online[..]) {
            ("", [_, .., last]) => (
                "no CPU is isolated".to_owned(),
                Some(format!("add isolcpus=managed_irq,domain,{last} nohz_full={last} rcu_nocbs={last} {BOOT_LINE}")),
            ),
            ("", _) => (
                "there is one CPU, which scans must share".to_owned(),
                Some("give the machine a second CPU".to_owned()),
            ),
            _ => (format!("isolated CPUs: {isolated}"), None),
        }
    }

    /// A card's own interrupt is meant to be on the CPU of its thread.
    fn interrupts(&self) -> Verdict {
        let isolated = self.cpus("isolated");
        let intrudes = |irq: &String| {
            let handlers = self.list(&format!("proc/irq/{irq}"));
            let cpus =
                parse_cpu_list(&self.read(&format!("proc/irq/{irq}/effective_affinity_list"))).unwrap_or_default();
            cpus.iter().any(|cpu| isolated.contains(cpu))
                && !handlers.iter().any(|name| name.starts_with("vfio") || name.starts_with("uio"))
        };
        let intruders: Vec<_> = self.list("proc/irq").into_iter().filter(intrudes).collect();
        let others: Vec<_> = self.cpus("online").into_iter().filter(|cpu| !isolated.contains(cpu)).collect();
        match (isolated.len(), intruders.len()) {
            (0, _) => ("there is no isolated CPU to keep them off".to_owned(), None),
            (_, 0) => ("none but the cards' own reach the isolated CPUs".to_owned(), None),
            _ => (
                format!("these reach the isolated CPUs: {}", intruders.join(", ")),
                Some(format!("stop irqbalance, and add irqaffinity={} {BOOT_LINE}", listed(&others))),
            ),
        }
    }

    fn governor(&self) -> Verdict {
        let governor = |cpu: &usize| self.read(&format!("{CPUS}/cpu{cpu}/cpufreq/scaling_governor"));
        match self.cpus_that(|cpu| !["", "performance"].contains(&governor(cpu).as_str())) {
            none if none.is_empty() => ("no real-time CPU slows itself down".to_owned(), None),
            slow => (
                format!("CPUs {} change their speed ({})", listed(&slow), governor(&slow[0])),
                Some(format!("cpupower --cpu {} frequency-set --governor performance", listed(&slow))),
            ),
        }
    }

    fn idle_states(&self) -> Verdict {
        let sleeps_deeply = |cpu: &usize| {
            let folder = format!("{CPUS}/cpu{cpu}/cpuidle");
            let is_slow = |state: &String| {
                self.read(&format!("{folder}/{state}/latency")).parse().is_ok_and(|us: u64| us > SLOW_WAKE_US)
            };
            self.list(&folder)
                .iter()
                .any(|state| is_slow(state) && self.read(&format!("{folder}/{state}/disable")) != "1")
        };
        match self.cpus_that(sleeps_deeply) {
            none if none.is_empty() => (format!("no real-time CPU takes over {SLOW_WAKE_US} us to wake"), None),
            slow => (
                format!("CPUs {} may take over {SLOW_WAKE_US} us to wake", listed(&slow)),
                Some(format!(
                    "put `rtCpuLatency 0` in the IOC's script, or cpupower --cpu {} idle-set --disable-by-latency {SLOW_WAKE_US}",
                    listed(&slow)
                )),
            ),
        }
    }

    fn throttling(&self) -> Verdict {
        let [runtime, period] =
            ["runtime", "period"].map(|name| self.read(&format!("proc/sys/kernel/sched_rt_{name}_us")));
        if ["-1", "", &period].contains(&runtime.as_str()) {
            return ("real-time threads are not throttled".to_owned(), None);
        }
        (
            format!("a spinning thread is stopped after {runtime} us of every {period}"),
            Some("once CPUs are isolated, put kernel.sched_rt_runtime_us=-1 in /etc/sysctl.d/rtioc.conf".to_owned()),
        )
    }

    fn iommu(&self) -> Verdict {
        match self.list("sys/kernel/iommu_groups").len() {
            0 => (
                "there is none, so VFIO cannot be used".to_owned(),
                Some(format!(
                    "for PCI cards, enable VT-d or AMD-Vi in the firmware, and add intel_iommu=on {BOOT_LINE}"
                )),
            ),
            groups => (format!("it has {groups} groups"), None),
        }
    }

    fn clock(&self) -> Verdict {
        match self.read("sys/devices/system/clocksource/clocksource0/current_clocksource").as_str() {
            source @ ("tsc" | "arch_sys_counter" | "kvm-clock") => (format!("the source is {source}"), None),
            source => (
                format!("the source is `{source}`, which is slow to read"),
                Some(format!("if the TSC is sound, add clocksource=tsc tsc=reliable {BOOT_LINE}")),
            ),
        }
    }

    /// Among the isolated CPUs, or else among all.
    fn cpus_that(&self, test: impl FnMut(&usize) -> bool) -> Vec<usize> {
        Some(self.cpus("isolated"))
            .filter(|cpus| !cpus.is_empty())
            .unwrap_or_else(|| self.cpus("online"))
            .into_iter()
            .filter(test)
            .collect()
    }

    fn cpus(&self, kind: &str) -> Vec<usize> {
        parse_cpu_list(&self.read(&format!("{CPUS}/{kind}"))).unwrap_or_default()
    }

    fn read(&self, path: &str) -> String {
        fs::read_to_string(self.root.join(path)).unwrap_or_default().trim().to_owned()
    }

    fn list(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.root.join(folder)).into_iter().flatten().flatten();
        let mut names: Vec<_> = entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
        names.sort_by_key(|name| (name.len(), name.clone()));
        names
    }
}

fn limits() -> Verdict {
    const CAP_IPC_LOCK_AND_SYS_NICE: u64 = 1 << 14 | 1 << 23;
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let capabilities =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let is_privileged = capabilities.is_some_and(|held| held & CAP_IPC_LOCK_AND_SYS_NICE == CAP_IPC_LOCK_AND_SYS_NICE);
    let [priority, memory] = [Resource::RLIMIT_RTPRIO, Resource::RLIMIT_MEMLOCK]
        .map(|resource| getrlimit(resource).map_or(0, |(limit, _)| limit));
    if is_privileged || priority >= 99 && memory == RLIM_INFINITY {
        return ("this user may use SCHED_FIFO and lock memory".to_owned(), None);
    }
    let memory = if memory == RLIM_INFINITY { "any".to_owned() } else { format!("{} KiB of", memory >> 10) };
    let cure =
        "run the IOC as rtioc@NAME.service, or give the user rtprio 99 and memlock unlimited in /etc/security/limits.d";
    (format!("this user may use priorities up to {priority}, and lock {memory} memory"), Some(cure.to_owned()))
}

fn io_uring() -> Verdict {
    match rtioc_drivers::ports::probe() {
        Ok(()) => ("it is there for serial and network ports".to_owned(), None),
        Err(why) => why
            .split_once("; ")
            .map_or((why.clone(), Some(why.clone())), |(finding, cure)| (finding.to_owned(), Some(cure.to_owned()))),
    }
}

fn card_resets() -> Verdict {
    let is_at_risk = |card: &Function| card.driver.as_deref() == Some(vfio::DRIVER) && card.can_be_reset();
    let cards = Tree::system().functions().into_iter().filter(is_at_risk);
    match cards.map(|card| card.address.to_string()).collect::<Vec<_>>().join(", ") {
        none if none.is_empty() => ("VFIO has no card that it can reset".to_owned(), None),
        cards if vfio::keeper::is_running() => (format!("the keeper can hold safe outputs on {cards}"), None),
        cards => (
            format!("VFIO resets {cards} when an IOC ends, so safe outputs cannot hold there"),
            Some("systemctl start rtioc-keeper, and run the IOC in the group rtioc".to_owned()),
        ),
    }
}

fn listed(cpus: &[usize]) -> String {
    cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    const TUNED: [(&str, &str); 14] = [
        ("sys/kernel/realtime", "1"),
        ("sys/devices/system/cpu/online", "0-3"),
        ("sys/devices/system/cpu/isolated", "2-3"),
        ("proc/irq/9/effective_affinity_list", "0"),
        ("proc/irq/40/effective_affinity_list", "3"),
        ("proc/irq/40/vfio-msi[0]", ""),
        ("sys/devices/system/cpu/cpu0/cpufreq/scaling_governor", "powersave"),
        ("sys/devices/system/cpu/cpu3/cpufreq/scaling_governor", "performance"),
        ("sys/devices/system/cpu/cpu3/cpuidle/state1/latency", "2"),
        ("sys/devices/system/cpu/cpu3/cpuidle/state2/latency", "133"),
        ("sys/devices/system/cpu/cpu3/cpuidle/state2/disable", "1"),
        ("proc/sys/kernel/sched_rt_runtime_us", "-1"),
        ("sys/kernel/iommu_groups/0", ""),
        ("sys/devices/system/clocksource/clocksource0/current_clocksource", "tsc"),
    ];

    fn cures(change: &[(&str, &str)]) -> Vec<String> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in TUNED.iter().chain(change) {
            fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            fs::write(root.path().join(path), format!("{text}\n")).unwrap();
        }
        Host { root: root.path().into() }.examine().into_iter().filter_map(|(_, (_, cure))| cure).collect()
    }

    #[test]
    fn a_tuned_host_needs_nothing_and_each_fault_gets_its_own_cure() {
        assert_eq!(cures(&[]), [""; 0]);
        for (index, text, cure) in [
            (0, "0", "linux-image-rt"),
            (3, "2", "irqaffinity=0,1"),
            (7, "schedutil", "--cpu 3 frequency-set"),
            (10, "0", "--cpu 3 idle-set"),
            (11, "950000", "sched_rt_runtime_us=-1"),
            (13, "hpet", "clocksource=tsc"),
        ] {
            assert!(matches!(&cures(&[(TUNED[index].0, text)])[..], [only] if only.contains(cure)), "{cure}");
        }
        assert!(cures(&[(TUNED[2].0, "")])[0].contains("isolcpus=managed_irq,domain,3"));
    }

    #[test]
    fn a_runtime_as_long_as_its_period_throttles_nothing() {
        let whole_period = [(TUNED[11].0, "1000000"), ("proc/sys/kernel/sched_rt_period_us", "1000000")];
        assert_eq!(cures(&whole_period), [""; 0]);
    }
}
