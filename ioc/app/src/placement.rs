//! MCoreUtils' rules: a policy, a priority and CPUs for the threads whose names match a pattern.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard};
use std::{fmt, io};

use regex_lite::Regex;
use rtioc_rt::poison::lock;
use rtioc_rt::thread::{self, Policy, ThreadInfo};
use rtioc_syntax::{Diagnostic, Source, Span, environment};

use crate::console_log::say;

const SYSTEM_FILE: &str = "/etc/rtrules";
const POLICIES: [Policy; 5] = [Policy::Other, Policy::Fifo, Policy::RoundRobin, Policy::Batch, Policy::Idle];

/// What to change about a thread.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    policy: Option<Policy>,
    priority: Option<Level>,
    cpus: Option<Vec<usize>>,
}

/// A priority in EPICS's units, from 0 to 99.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Level {
    Absolute(u8),
    Relative(i8),
}

#[derive(Clone)]
pub struct Rule {
    name: String,
    change: Change,
    pattern: Regex,
    has_matched: bool,
}

static RULES: Mutex<Vec<Rule>> = Mutex::new(Vec::new());

/// Reads the system's rules and then the user's, and has all rules applied to each thread that starts.
pub fn start() -> Vec<Diagnostic> {
    thread::on_start(apply_rules);
    let name = environment::get("EPICS_MCORE_USERCONFIG").unwrap_or_else(|| ".rtrules".to_owned());
    let own = environment::get("HOME").map(|home| PathBuf::from(home).join(name));
    let files = [PathBuf::from(SYSTEM_FILE)].into_iter().chain(own).filter(|path| path.exists());
    files.flat_map(|path| Source::read(path).map_or_else(|error| vec![error], |source| load(&source))).collect()
}

/// Adds a rule, in place of any of that name.
pub fn add(name: &str, change: Change, pattern: &str) -> Result<(), String> {
    let pattern = Regex::new(pattern).map_err(|cause| format!("`{pattern}` is no regular expression: {cause}"))?;
    delete(name);
    rules().push(Rule { name: name.to_owned(), change, pattern, has_matched: false });
    Ok(())
}

/// Says whether there was such a rule.
pub fn delete(name: &str) -> bool {
    rules().extract_if(.., |rule| rule.name == name).count() > 0
}

pub fn rules() -> MutexGuard<'static, Vec<Rule>> {
    lock(&RULES)
}

/// The kernel honours the limit while the file is open.
pub fn limit_wake_up(microseconds: u16) -> io::Result<()> {
    static REQUEST: Mutex<Option<File>> = Mutex::new(None);
    let mut request = File::options().write(true).open("/dev/cpu_dma_latency")?;
    request.write_all(&i32::from(microseconds).to_ne_bytes())?;
    *lock(&REQUEST) = Some(request);
    Ok(())
}

/// A warning for each rule that has done nothing, as one for a thread that only Base has.
pub fn idle_rules() -> Vec<Diagnostic> {
    let warn = |rule: &Rule| {
        Diagnostic::warning(format!("the thread rule `{}` has matched no thread", rule.name))
            .hint("`mcoreThreadShowAll` lists the threads; one that runs already needs `mcoreThreadModify`".to_owned())
    };
    rules().iter().filter(|rule| !rule.has_matched).map(warn).collect()
}

impl Change {
    /// `*` or nothing leaves a property alone.
    pub fn parse(policy: &str, priority: &str, cpus: &str) -> Result<Self, String> {
        fn given<T>(text: &str, what: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<Option<T>, String> {
            let text = Some(text.trim()).filter(|text| !["", "*"].contains(text));
            text.map(|text| parse(text).ok_or_else(|| format!("`{text}` is not {what}"))).transpose()
        }
        let policy = given(policy, "one of the policies other, fifo, rr, batch and idle", |text| {
            let letter = text.to_ascii_uppercase().trim_start_matches("SCHED_").chars().next()?;
            POLICIES.into_iter().find(|policy| policy.to_string().starts_with(letter))
        })?;
        let priority = given(priority, "a priority from 0 to 99, or a step with a sign", |text| {
            let number = text.parse::<i8>().ok().filter(|number| number.unsigned_abs() <= 99)?;
            Some(if text.starts_with(['+', '-']) {
                Level::Relative(number)
            } else {
                Level::Absolute(number.cast_unsigned())
            })
        })?;
        Ok(Self { policy, priority, cpus: given(cpus, "a list of CPUs, such as 0,3-5", thread::parse_cpu_list)? })
    }

    pub fn apply(&self, thread: &ThreadInfo) -> io::Result<()> {
        let priority = match self.priority {
            None => thread.priority,
            // Base spreads its hundred priorities over the kernel's 1 to 99.
            Some(Level::Absolute(level)) => (1 + u32::from(level) * 98 / 100) as u8,
            Some(Level::Relative(step)) => thread.priority.saturating_add_signed(step),
        };
        let placed = self.cpus.as_ref().map_or(Ok(()), |cpus| thread::set_cpus(thread, cpus));
        if self.policy.is_some() || self.priority.is_some() {
            thread::set_scheduling(thread, self.policy.unwrap_or(thread.policy), priority)?;
        }
        placed
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Change { policy, priority, cpus } = &self.change;
        let priority = priority.map(|level| match level {
            Level::Absolute(level) => level.to_string(),
            Level::Relative(step) => format!("{step:+}"),
        });
        let cpus = cpus.as_ref().map(|cpus| cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(","));
        let columns =
            [policy.map(|policy| policy.to_string()), priority, cpus].map(|column| column.unwrap_or("*".to_owned()));
        write!(out, "{}:{}:{}", self.name, columns.join(":"), self.pattern)
    }
}

fn apply_rules(started: &ThreadInfo) {
    for rule in rules().iter_mut().filter(|rule| rule.pattern.is_match(&started.name)) {
        rule.has_matched = true;
        // An earlier rule may have changed the priority that this one steps from.
        if let Some(Err(cause)) = thread::current().map(|thread| rule.change.apply(&thread)) {
            say(&format!("warning: the rule `{}` cannot be applied to thread {}: {cause}", rule.name, started.name));
        }
    }
}

/// A faulty line is reported, and the others still count.
fn load(source: &Source) -> Vec<Diagnostic> {
    let add_line = |line: &str| match line.splitn(5, ':').collect::<Vec<_>>()[..] {
        [name, policy, priority, cpus, pattern] => {
            add(name.trim(), Change::parse(policy, priority, cpus)?, pattern.trim())
        }
        _ => Err("a rule has the form name:policy:priority:cpus:pattern".to_owned()),
    };
    let lines =
        (1..).zip(source.text().lines()).filter(|(_, line)| !matches!(line.trim().chars().next(), None | Some('#')));
    let locate = |number, line: &str, why| Diagnostic::error(why).at(source, Span::new(number, 0, line.len()));
    lines.filter_map(|(number, line)| add_line(line).err().map(|why| locate(number, line, why))).collect()
}
