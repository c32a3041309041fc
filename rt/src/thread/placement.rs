//! Decides which thread runs on which CPU.

use super::claims::Claims;
use super::{Class, kernel};

/// The CPUs that the process may use.
pub(super) struct Machine {
    /// Isolated ones first, and each kind from the highest down. Never empty; the last is kept for housekeeping.
    ranked: Vec<usize>,
    isolated: Vec<usize>,
    /// Whether the user has chosen the CPUs, which are then all the IOC's own.
    is_chosen: bool,
    claims: Claims,
}

pub(super) struct Plan {
    /// For each thread, in the order given.
    pub cpus: Vec<Vec<usize>>,
    /// The first spinning thread that has no CPU to itself.
    pub crowded_spinner: Option<usize>,
}

impl Machine {
    /// The kernel starts every process off the isolated CPUs, so a mask that nobody has narrowed gains them here.
    pub fn detect() -> Self {
        let read = |name| {
            parse_cpu_list(&std::fs::read_to_string(format!("/sys/devices/system/cpu/{name}")).unwrap_or_default())
        };
        let (online, isolated) = (read("online").unwrap_or_default(), read("isolated").unwrap_or_default());
        let mut allowed: Vec<_> =
            core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect();
        let is_chosen = online.iter().any(|cpu| !allowed.contains(cpu) && !isolated.contains(cpu));
        if !is_chosen && !isolated.is_empty() {
            allowed = kernel::reachable(&online).unwrap_or(allowed);
        }
        Self::new(allowed, isolated, is_chosen)
    }

    /// Claims the CPUs that `threads` need: one for each spinner, and one for all who sleep.
    pub fn place(&mut self, threads: &[Class]) -> Plan {
        let spinners = threads.iter().filter(|class| matches!(class, Class::Spinning { .. })).count();
        let sleepers = threads.iter().filter(|class| matches!(class, Class::RealTime { .. })).count();
        let offered = &self.ranked[..self.ranked.len() - 1];
        let isolated = offered.iter().filter(|cpu| self.isolated.contains(cpu)).count();
        let for_sleepers = match (self.is_chosen, isolated.saturating_sub(spinners)) {
            (false, _) => 1,
            (true, 0) => offered.len(),
            (true, isolated) => isolated,
        };
        self.claims.extend(offered, spinners + sleepers.min(for_sleepers), spinners);
        self.plan(threads, spinners)
    }

    /// Adding a thread moves no real-time thread, unless the new one spins.
    fn plan(&self, threads: &[Class], spinners: usize) -> Plan {
        let (kept, claimed) = (&self.ranked[self.ranked.len() - 1..], &self.claims.cpus);
        let (spinning, sleeping) = claimed.split_at(spinners.min(claimed.len()));
        let is_free =
            |cpu: &usize| !self.isolated.contains(cpu) && !claimed.contains(cpu) && !self.claims.is_closed(*cpu);
        let housekeeping: Vec<_> = self.ranked.iter().copied().filter(is_free).collect();

        let mut next_spinning = first_filled([spinning, kept]).iter().copied().cycle();
        let mut next_sleeping = first_filled([sleeping, kept]).iter().copied().cycle();
        let cpus = threads.iter().map(|class| match class {
            Class::Spinning { .. } => Vec::from_iter(next_spinning.next()),
            Class::RealTime { .. } => Vec::from_iter(next_sleeping.next()),
            Class::Housekeeping => first_filled([&housekeeping, kept]).to_vec(),
        });
        let is_crowded = spinners > spinning.len() || spinning.iter().any(|cpu| self.claims.shared.contains(cpu));
        let crowded_spinner =
            threads.iter().position(|class| matches!(class, Class::Spinning { .. })).filter(|_| is_crowded);
        Plan { cpus: cpus.collect(), crowded_spinner }
    }

    fn new(mut ranked: Vec<usize>, isolated: Vec<usize>, is_chosen: bool) -> Self {
        if ranked.is_empty() {
            ranked.push(0);
        }
        ranked.sort_unstable_by_key(|&cpu| std::cmp::Reverse((isolated.contains(&cpu), cpu)));
        Self { ranked, isolated, is_chosen, claims: Claims::default() }
    }
}

fn first_filled<const N: usize>(choices: [&[usize]; N]) -> &[usize] {
    choices.into_iter().find(|cpus| !cpus.is_empty()).unwrap_or_default()
}

/// Reads the kernel's form, such as `2-3,6`. `None` if it is not of that form.
pub fn parse_cpu_list(text: &str) -> Option<Vec<usize>> {
    let range = |item: &str| {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let [first, last] = [first, last].map(|number| number.trim().parse::<u16>().ok().map(usize::from));
        Some(first?..=last?).filter(|range| !range.is_empty())
    };
    let ranges: Option<Vec<_>> = text.split(',').filter(|item| !item.trim().is_empty()).map(range).collect();
    Some(ranges?.into_iter().flatten().collect())
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    const SLEEP: Class = Class::RealTime { priority: 50 };
    const SPIN: Class = Class::Spinning { priority: 50 };
    const HOUSE: Class = Class::Housekeeping;

    fn plan(allowed: &str, isolated: &str, threads: &[Class]) -> String {
        plan_of(true, allowed, isolated, threads)
    }

    fn plan_of(is_chosen: bool, allowed: &str, isolated: &str, threads: &[Class]) -> String {
        // Each machine has CPUs of numbers of its own, so that it meets no other's claims.
        static MACHINES: AtomicUsize = AtomicUsize::new(1);
        let zero = (MACHINES.fetch_add(1, Relaxed) << 40) + ((std::process::id() as usize) << 8);
        let cpus = |list| parse_cpu_list(list).unwrap().into_iter().map(|cpu| zero + cpu).collect();
        let mut plan = Machine::new(cpus(allowed), cpus(isolated), is_chosen).place(threads);
        plan.cpus.iter_mut().flatten().for_each(|cpu| *cpu -= zero);
        format!("{:?}{}", plan.cpus, if plan.crowded_spinner.is_some() { " crowded" } else { "" })
    }

    #[test]
    fn an_ioc_that_was_given_no_cpus_takes_one_and_leaves_the_rest_to_others() {
        assert_eq!(plan_of(false, "0-3", "2-3", &[SLEEP, SLEEP, HOUSE]), "[[3], [3], [1, 0]]");
        assert_eq!(plan_of(false, "0-3", "3", &[SLEEP, SPIN, SLEEP, HOUSE]), "[[2], [3], [2], [1, 0]]");
    }

    #[test]
    fn real_time_threads_go_from_the_highest_cpu_down_and_spare_the_lowest() {
        assert_eq!(plan("0-3", "\n", &[HOUSE, SLEEP]), "[[2, 1, 0], [3]]");
        assert_eq!(plan("1-2,5", "", &[SLEEP, SLEEP, SLEEP, HOUSE]), "[[5], [2], [5], [1]]");
    }

    #[test]
    fn isolated_cpus_inside_the_mask_take_the_real_time_threads() {
        assert_eq!(plan("0-4", "1-2,7\n", &[SLEEP, SLEEP, SLEEP, HOUSE]), "[[2], [1], [2], [4, 3, 0]]");
        assert_eq!(plan("2-3", "2-3", &[SLEEP, SLEEP, HOUSE]), "[[3], [3], [2]]");
    }

    #[test]
    fn the_others_make_room_for_a_spinner() {
        assert_eq!(plan("0-1", "", &[SLEEP, HOUSE, SPIN]), "[[0], [0], [1]]");
        assert_eq!(plan("0-3", "1", &[SLEEP, HOUSE, SPIN]), "[[3], [2, 0], [1]]");
    }

    #[test]
    fn a_spinner_that_must_share_is_reported() {
        assert_eq!(plan("1", "", &[SLEEP, HOUSE, SPIN]), "[[1], [1], [1]] crowded");
        assert_eq!(plan("0-1", "", &[SPIN, SPIN, HOUSE]), "[[1], [1], [0]] crowded");
    }
}
