//! Loads files as an IOC would, without starting one, and warns of what would go badly.

use std::path::Path;

use rtioc_db::menus::{LinkState, scan};
use rtioc_db::{Builder, Database, Record};
use rtioc_devices::stream;
use rtioc_syntax::diagnostic::MAX_ERRORS;
use rtioc_syntax::link::{self, LinkText, Process};
use rtioc_syntax::{Diagnostic, Source, substitutions, suggest};

use crate::ioc::Settings;
use crate::shell::{Failure, Outcome, Shell};
use crate::{Application, Ioc};

/// Check databases or a start-up script, touching no device or network
#[derive(clap::Args)]
pub struct Options {
    /// Macros for the files, as "A=1,B=2"
    #[arg(short, value_name = "MACROS", default_value = "", hide_default_value = true)]
    macros: String,
    /// Skip the checks of DTYP and hardware addresses
    #[arg(long)]
    no_devices: bool,
    /// .db, .dbd, .template, .vdb, .substitutions and .proto files; any other is taken for a script
    #[arg(required = true, value_name = "FILE")]
    files: Vec<String>,
}

/// A record that is scanned more often than this, in seconds, is taken to want real time.
const REAL_TIME_PERIOD: f64 = 0.1;

pub fn run(application: Application, options: &Options) -> Outcome {
    let ioc = Ioc::new(application, Settings { is_offline: true, ..Settings::default() });
    let mut shell = Shell::on_console(ioc);
    ioc.with_builder(Builder::survey)?;
    if options.no_devices {
        ioc.with_builder(Builder::ignore_devices)?;
    }
    // Each failure is printed and counted, and the check goes on so that one run names them all.
    for file in &options.files {
        let extension = Path::new(file).extension().map(|extension| extension.to_string_lossy().to_lowercase());
        let outcome = match extension.as_deref() {
            Some("template") if has_substitutions(file) => shell.call(&["dbLoadTemplate", file, &options.macros]),
            Some("db" | "dbd" | "template" | "vdb") => shell.call(&["dbLoadRecords", file, &options.macros]),
            Some("substitutions" | "substitution" | "subs") => shell.call(&["dbLoadTemplate", file, &options.macros]),
            Some("proto" | "protocol" | "prot") => shell.report_all(&stream::check_file(file)),
            _ => shell.run_script(file, &options.macros),
        };
        let _ = shell.print_failure(outcome);
    }
    if ioc.with_builder(|_| ()).is_ok() {
        let _ = shell.call(&["iocBuild"]);
    }
    if let Err(refusal) = ioc.refuse_if_open() {
        shell.report(&refusal);
    }
    let db = ioc.database().ok();
    if let Some(db) = db {
        warn(&mut shell, dangling_links(db));
        warn(&mut shell, timing_hazards(db));
    }
    write!(shell.out, "{}", shell.migration.report(db))?;
    let Some(db) = db else { return Err(Failure::Reported) };
    let (errors, warnings) = shell.reported();
    writeln!(shell.out, "Records: {}. Errors: {errors}. Warnings: {warnings}.", db.records().len())?;
    if errors == 0 { Ok(()) } else { Err(Failure::Reported) }
}

/// Some sites give their substitutions files the ending that others give to what those load.
fn has_substitutions(file: &str) -> bool {
    Source::read(file).is_ok_and(|source| substitutions::parse(&source).is_ok())
}

fn warn(shell: &mut Shell, mut warnings: impl Iterator<Item = Diagnostic>) {
    warnings.by_ref().take(MAX_ERRORS).for_each(|warning| shell.report(&warning));
    if warnings.next().is_some() {
        shell.report(&Diagnostic::warning(format!("only the first {MAX_ERRORS} warnings of this kind are shown")));
    }
}

fn dangling_links(db: &'static Database) -> impl Iterator<Item = Diagnostic> {
    db.records().iter().flat_map(|record| db.links_of(record)).filter_map(|(channel, link)| {
        let text = link.text();
        let Ok(LinkText::Pv(pv)) = link::parse(&text) else { return None };
        if link.state() != LinkState::Disconnected || !matches!(pv.process, Process::Npp | Process::Pp) {
            return None;
        }
        let (name, field) = pv.name.split_once('.').unwrap_or((pv.name, ""));
        let near = match db.record(name) {
            Some(record) => suggest::did_you_mean(field, record.kind().fields.iter().map(|field| field.name)),
            None => suggest::did_you_mean(name, db.records().iter().map(|record| record.name())),
        };
        let hint = near.unwrap_or_else(|| "if it is in another IOC, add `CA` to the link to say so".to_owned());
        Some(Diagnostic::warning(format!("`{channel}` links to `{}`, which is not loaded", pv.name)).hint(hint))
    })
}

fn timing_hazards(db: &'static Database) -> impl Iterator<Item = Diagnostic> {
    let periods = db.period_seconds();
    // An interrupt may come at any moment, so it ranks as the fastest.
    let period = move |record: &Record| match record.scan.get() {
        scan::INTERRUPT => Some(0.0),
        choice => periods.get(usize::from(choice.checked_sub(scan::FIRST_PERIOD)?)).copied(),
    };
    let describe = move |record: &'static Record| {
        format!(
            "`{}` ({})",
            record.name(),
            db.channel_of(record, "SCAN").map(|scan| scan.to_text()).unwrap_or_default()
        )
    };
    db.lock_sets_of(db.records()).into_iter().flat_map(move |members| {
        let mut scanned: Vec<_> = members.iter().filter_map(|&record| Some((period(record)?, record))).collect();
        scanned.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (Some(&(shortest, fast)), Some(&(longest, slow))) = (scanned.first(), scanned.last()) else {
            return Vec::new();
        };
        let mut warnings = Vec::new();
        if shortest < longest {
            let message = format!("{} shares a lock set with {}, and can wait for it", describe(fast), describe(slow));
            warnings.push(Diagnostic::warning(message).hint("a `CA` link between them parts the lock set".to_owned()));
        }
        let mut links = members.iter().filter(|_| shortest < REAL_TIME_PERIOD).flat_map(|record| db.links_of(record));
        let is_remote =
            |link: &rtioc_db::Link| link.target().is_none() && matches!(link::parse(&link.text()), Ok(LinkText::Pv(_)));
        if let Some((channel, _)) = links.find(|(_, link)| is_remote(link)) {
            let message = format!("{} cannot be real-time as far as `{channel}`", describe(fast));
            warnings.push(Diagnostic::warning(message + ", which goes through Channel Access"));
        }
        warnings
    })
}
