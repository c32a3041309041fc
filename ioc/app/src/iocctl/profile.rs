//! `profile`: which records cost the most.

use std::time::Duration;

use super::chart::duration;
use super::{Options, Trouble};
use crate::commands::show::one_line;
use crate::control::Request;
use crate::reports::flight::{Cost, Profile};

/// Rank records by the time that real-time threads spend in them
#[derive(clap::Args)]
pub struct ProfileOptions {
    /// How long to watch, up to 10 minutes
    #[arg(short, long, default_value = "2s", value_parser = super::parse_duration)]
    duration: Duration,
    /// How many records to list
    #[arg(short = 'n', long, default_value_t = 20)]
    lines: usize,
}

pub(super) fn run(options: &Options, wanted: &ProfileOptions) -> Result<(), Trouble> {
    let request = Request::Profile { duration: wanted.duration, most: wanted.lines };
    let profile: Profile = super::ask(&options.client()?, &request)?;
    options.print(&profile, table(&profile))
}

fn table(&Profile { seconds, record_count, total_ns, ref records }: &Profile) -> String {
    let load = 100.0 * total_ns as f64 / 1e9 / seconds;
    let mut text = format!("{record_count} records took {} in {seconds} s, {load:.2}% of a CPU\n", duration(total_ns));
    let row = |[share, count, mean, max, kind, record]: [&str; 6]| {
        format!("{share:>6} {count:>9} {mean:>9} {max:>9}  {kind:<10} {}\n", one_line(record))
    };
    if !records.is_empty() {
        text += &row(["SHARE", "COUNT", "MEAN", "MAX", "TYPE", "RECORD"]);
    }
    for Cost { record, kind, count, total_ns: own_ns, max_ns } in records {
        let share = format!("{:.1}%", 100.0 * *own_ns as f64 / total_ns.max(1) as f64);
        text += &row([&share, &count.to_string(), &duration(own_ns / count.max(&1)), &duration(*max_ns), kind, record]);
    }
    text
}
