//! What an IOC tells of its ports. These types are also `iocctl`'s JSON, so their names are fixed.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use rtioc_drivers::ports::Port;
use serde::{Deserialize, Serialize};

use crate::iocctl::chart;
use crate::reports::Distribution;

#[derive(Debug, Serialize, Deserialize)]
pub struct PortRow {
    pub name: String,
    pub kind: String,
    pub endpoint: String,
    pub connected: bool,
    pub enabled: bool,
    /// Why the last connection failed or ended, or nothing.
    pub last_fault: String,
    pub counters: BTreeMap<String, u64>,
    pub round_trip: Distribution,
}

pub fn row(port: &Port) -> PortRow {
    let (stats, endpoint) = (&port.stats, port.endpoint());
    let counters = [
        ("bytes_in", &stats.bytes_in),
        ("bytes_out", &stats.bytes_out),
        ("write_timeouts", &stats.write_timeouts),
        ("reply_timeouts", &stats.reply_timeouts),
        ("connections", &stats.connections),
        ("faults", &stats.faults),
        ("refusals", &stats.refusals),
        ("service_requests", &stats.service_requests),
        ("lost_traces", &stats.lost_traces),
    ];
    PortRow {
        name: port.name().to_owned(),
        kind: endpoint.kind().to_owned(),
        endpoint: endpoint.to_string(),
        connected: port.is_connected(),
        enabled: port.settings().is_enabled,
        last_fault: port.fault(),
        counters: counters.into_iter().map(|(name, count)| (name.to_owned(), count.load(Relaxed))).collect(),
        round_trip: stats.round_trip.snapshot().into(),
    }
}

pub fn draw(rows: &[PortRow], with_histograms: bool) -> String {
    let draw_one = |row: &PortRow| {
        let state = if row.connected { "connected".to_owned() } else { format!("disconnected {}", row.last_fault) };
        let disabled = if row.enabled { "" } else { "disabled, " };
        let counters: Vec<_> = row.counters.iter().map(|(name, count)| format!("{name} {count}")).collect();
        let histogram =
            (with_histograms && row.round_trip.count > 0).then(|| chart::histogram("round trip", &row.round_trip));
        let title = format!("{} ({} {}): {disabled}{state}", row.name, row.kind, row.endpoint.escape_debug());
        format!("{title}\n  {}\n{}", counters.join(", "), histogram.unwrap_or_default())
    };
    rows.iter().map(draw_one).collect()
}
