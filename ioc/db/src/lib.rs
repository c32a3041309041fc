//! The process database: records, links, scanning, alarms and monitors.
