//! Decides which thread runs on which CPU.

use super::Class;

/// The CPUs that the process may use.
pub(super) struct Machine {
    /// Highest first; never empty.
    allowed: Vec<usize>,
    isolated: Vec<usize>,
}

pub(super) struct Plan {
    /// For each thread, in the order given.
    pub cpus: Vec<Vec<usize>>,
    /// The first spinning thread that has no CPU to itself.
    pub crowded_spinner: Option<usize>,
}

impl Machine {
    pub fn detect() -> Self {
        let allowed = core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect();
        let isolated = std::fs::read_to_string("/sys/devices/system/cpu/isolated").unwrap_or_default();
        Self::new(allowed, parse_cpu_list(&isolated))
    }

    /// Adding a thread moves no real-time thread, unless the new one spins.
    pub fn plan(&self, threads: &[Class]) -> Plan {
        let is_spinner = |class: &Class| matches!(class, Class::Spinning { .. });
        let spinners = threads.iter().filter(|class| is_spinner(class)).count();
        let sleepers = threads.iter().filter(|class| matches!(class, Class::RealTime { .. })).count();

        // One CPU is kept for housekeeping; the others are given out best first.
        let (isolated, ordinary): (Vec<_>, Vec<_>) = self.allowed.iter().partition(|cpu| self.isolated.contains(cpu));
        let ranked = [isolated.as_slice(), &ordinary].concat();
        let (kept, offered) = ranked.split_last().expect("a machine has a CPU");
        let kept = std::slice::from_ref(kept);
        let (spinning, rest) = offered.split_at(spinners.min(offered.len()));
        let rest_isolated = &rest[..isolated.len().saturating_sub(spinning.len()).min(rest.len())];
        let sleeping = first_filled([rest_isolated, rest, kept]);

        let busy = [spinning, &sleeping[..sleepers.min(sleeping.len())]].concat();
        let mut housekeeping: Vec<_> = ordinary.into_iter().filter(|cpu| !busy.contains(cpu)).collect();
        if housekeeping.is_empty() {
            housekeeping.extend(kept);
        }

        let mut next_spinning = first_filled([spinning, kept]).iter().copied().cycle();
        let mut next_sleeping = sleeping.iter().copied().cycle();
        let cpus = threads.iter().map(|class| match class {
            Class::Spinning { .. } => Vec::from_iter(next_spinning.next()),
            Class::RealTime { .. } => Vec::from_iter(next_sleeping.next()),
            Class::Housekeeping => housekeeping.clone(),
        });
        let crowded_spinner = threads.iter().position(is_spinner).filter(|_| spinners > offered.len());
        Plan { cpus: cpus.collect(), crowded_spinner }
    }

    fn new(mut allowed: Vec<usize>, isolated: Vec<usize>) -> Self {
        if allowed.is_empty() {
            allowed.push(0);
        }
        allowed.sort_unstable_by(|a, b| b.cmp(a));
        Self { allowed, isolated }
    }
}

fn first_filled<const N: usize>(choices: [&[usize]; N]) -> &[usize] {
    choices.into_iter().find(|cpus| !cpus.is_empty()).unwrap_or_default()
}

/// Reads the kernel's form, such as `2-3,6`.
fn parse_cpu_list(text: &str) -> Vec<usize> {
    let range = |item: &str| {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        Some(first.parse::<usize>().ok()?..=last.parse().ok()?)
    };
    text.trim().split(',').filter_map(range).flatten().collect()
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    const SLEEP: Class = Class::RealTime { priority: 50 };
    const SPIN: Class = Class::Spinning { priority: 50 };
    const HOUSE: Class = Class::Housekeeping;

    fn plan(allowed: &str, isolated: &str, threads: &[Class]) -> String {
        let plan = Machine::new(parse_cpu_list(allowed), parse_cpu_list(isolated)).plan(threads);
        format!("{:?}{}", plan.cpus, if plan.crowded_spinner.is_some() { " crowded" } else { "" })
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
