//! The report: one page that needs no other file, and has no script.

use super::plot;
use super::results::Run;
use super::scenario::Scenario;
use super::summary::{self, HEADINGS, Labelled};

const HEAD: &str = r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>rtioc latency report</title>
"#;
const STYLE: &str = include_str!("report.css");
const METHOD: &str = "The floor is a bare thread that does the same job with no IOC. It takes turns with the IOC, on the \
    same CPU, at the same priority and under the same load. Each sample counts from when it was due, so a stall \
    counts against every sample that was due during it. CPU is the share of one CPU that the measured thread used.";

pub fn page(runs: &[Labelled<'_>]) -> String {
    let mut page = format!("{HEAD}<style>\n{STYLE}</style>\n<h1>rtioc latency report</h1>\n");
    page += &each("p", summary::introduction(runs));
    for labelled @ (_, run) in runs {
        let class = if run.verdict.as_ref().is_some_and(|verdict| verdict.passed) { "pass" } else { "fail" };
        page.extend(
            summary::verdict(labelled).map(|text| format!("<p class=\"verdict {class}\">{}</p>\n", escape(&text))),
        );
    }
    page += &format!("<ul>{}</ul>\n", each("li", summary::notes(runs)));
    page.extend(summary::scenarios(runs).into_iter().map(|scenario| section(runs, scenario)));
    page.extend(runs.iter().map(|(label, run)| tuning(label, run)));
    page + &format!("<h2>Method</h2>\n<p>{METHOD}</p>\n</html>\n")
}

fn section(runs: &[Labelled<'_>], scenario: Scenario) -> String {
    let mut text = format!("<section>\n<h2>{} <small>{}</small></h2>\n", scenario.title(), scenario.name());
    let series = summary::series(runs, scenario);
    if !series.is_empty() {
        let rows: String =
            summary::table(runs, scenario).iter().map(|row| format!("<tr>{}</tr>\n", each("td", row))).collect();
        text += &format!("<table class=\"figures\">\n<tr>{}</tr>\n{rows}</table>\n", each("th", HEADINGS));
        text += &format!("<div class=\"plots\">\n{}{}</div>\n", plot::percentiles(&series), plot::histogram(&series));
    }
    text + &each("p", summary::remarks(runs, scenario)) + "</section>\n"
}

fn tuning(label: &str, run: &Run) -> String {
    let rows = run.host.tuning.iter().map(|found| {
        let (class, state) = if found.ok { ("pass", "ok") } else { ("fail", "FIX") };
        let cells = each("td", [&found.check, &found.finding, found.cure.as_deref().unwrap_or_default()]);
        format!("<tr><td class=\"{class}\">{state}</td>{cells}</tr>\n")
    });
    let headings = each("th", ["", "check", "finding", "cure"]);
    format!(
        "<h2>The host's tuning <small>{label}</small></h2>\n<table>\n<tr>{headings}</tr>\n{}</table>\n",
        String::from_iter(rows)
    )
}

/// An element for each text. All that comes from the host, the user or a file goes through here or [`escape`].
fn each(tag: &str, texts: impl IntoIterator<Item: AsRef<str>>) -> String {
    texts.into_iter().map(|text| format!("<{tag}>{}</{tag}>", escape(text.as_ref()))).collect()
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
