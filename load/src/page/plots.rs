//! What the page's plots show.

use plotters::style::RGBColor;

use super::chart::{AMBER, Axis, BLUE, GREY, Line, Plot, RED, heights, highest};
use crate::{
    Pace, Report, Sweep,
    report::{Interval, Spread},
    sweep::Series,
};

const TEAL: RGBColor = RGBColor(0x0d, 0x94, 0x88);
const VIOLET: RGBColor = RGBColor(0x8b, 0x5c, 0xf6);
const INK: RGBColor = RGBColor(0x18, 0x21, 0x2f);
const SCHEME_COLOURS: [RGBColor; 5] = [BLUE, AMBER, TEAL, VIOLET, INK];

/// The plots for which `report` has figures.
pub(super) fn of(report: &Report) -> Vec<Plot> {
    let mut plots = vec![throughput(report)];
    if report.latency.is_some() {
        plots.extend([latency(report), percentiles(report)]);
    }
    plots
}

fn throughput(report: &Report) -> Plot {
    let rate = |name, colour, count: fn(&Interval) -> u64| {
        over_time(name, colour, report, |at| {
            Some(count(at) as f64 / (at.end - at.start))
        })
    };
    let mut lines = Vec::new();
    if let Pace::Open { rate, .. } = report.pace {
        lines.push(Line::guide(
            "asked for",
            [(0.0, rate), (report.seconds, rate)],
        ));
    }
    if report.timeline.iter().any(|at| at.failed > 0) {
        lines.push(rate("failed or wrong", RED, |at| at.failed));
    }
    lines.push(rate("completed", BLUE, |at| at.completed));
    let y = Axis::even(highest(&lines), 1.0, "");
    Plot::new("Queries a second", Axis::time(report.seconds), y, lines)
}

fn latency(report: &Report) -> Plot {
    let line = |name, colour, pick: fn(Spread) -> f64| {
        over_time(name, colour, report, |at| at.latency.map(pick))
    };
    let lines = vec![
        line("max", GREY, |times| times.max),
        line("p95", AMBER, |times| times.p95),
        line("p50", BLUE, |times| times.p50),
    ];
    Plot::of_latency("Latency over the run", Axis::time(report.seconds), lines)
}

/// Each step to the right leaves a tenth as many retrievals.
fn percentiles(report: &Report) -> Plot {
    let nines = |share: f64| -(1.0 - share).log10();
    let points = report
        .curve
        .iter()
        .map(|&(share, time)| Some((nines(share), time)));
    let end = report.curve.last().map_or(0.0, |&(share, _)| nines(share));
    let tail = (1..=end as usize).map(|nines| {
        let percent = 100.0 - 100.0 * 0.1_f64.powi(nines as i32);
        (
            nines as f64,
            format!("p{percent:.*}", nines.saturating_sub(2)),
        )
    });
    let ticks = [(0.0, "min".into()), (nines(0.5), "p50".into())]
        .into_iter()
        .chain(tail);
    let ticks = ticks.filter(|(at, _)| *at <= end).collect();
    let line = Line::new("latency", BLUE, points);
    Plot::of_latency(
        "Latency by percentile",
        Axis {
            start: 0.0,
            end,
            ticks,
        },
        vec![line],
    )
}

fn over_time(
    name: &str,
    colour: RGBColor,
    report: &Report,
    value: impl Fn(&Interval) -> Option<f64>,
) -> Line {
    let point = |at: &Interval| {
        let value = value(at).filter(|value| value.is_finite())?;
        Some((at.start.midpoint(at.end), value))
    };
    Line::new(name, colour, report.timeline.iter().map(point))
}

/// All schemes side by side, and then the latency of each.
pub(super) fn of_sweep(sweep: &Sweep) -> Vec<Plot> {
    let x = Axis::wide_rate(
        sweep
            .runs()
            .map(Report::rate)
            .collect::<Vec<_>>()
            .into_iter(),
    );
    let by_scheme = |value: fn(&Report) -> Option<f64>| -> Vec<_> {
        let all = sweep.series.iter().zip(SCHEME_COLOURS.into_iter().cycle());
        let line =
            |(series, colour): (&Series, _)| against_rate(series.name(), colour, series, value);
        let mut lines: Vec<_> = all.map(line).collect();
        lines.reverse();
        lines
    };
    let latency = |title: String, mut lines: Vec<Line>, series: &[Series]| {
        if let Some(most) = sweep.first().limits.max_p99 {
            let ends = [x.start, x.end].map(|rate| (rate, most.as_secs_f64()));
            lines.insert(0, Line::guide("limit", ends));
        }
        let runs = series.iter().flat_map(|series| &series.runs);
        let missed = runs.filter(|run| run.not_held.is_some());
        let missed = missed.filter_map(|run| Some((run.rate(), run.latency?.p99)));
        Plot::new(title, x.clone(), Axis::wide_time(heights(&lines)), lines)
            .crossing_out("not held", missed.collect())
    };

    let mut plots = Vec::new();
    if sweep.series.len() > 1 {
        let lines = by_scheme(|run| Some(run.latency?.p99));
        plots.push(latency("p99 against rate".into(), lines, &sweep.series));
    }
    if let Pace::Open { .. } = sweep.first().pace {
        let mut lines = by_scheme(|run| Some(run.queries_per_second));
        lines.insert(
            0,
            Line::guide("asked for", [x.start, x.end].map(|rate| (rate, rate))),
        );
        let y = Axis::wide_rate(heights(&lines));
        plots.push(Plot::new("Completed against rate", x.clone(), y, lines));
        for series in &sweep.series {
            let lines = vec![
                against_rate("p50".into(), BLUE, series, |run| Some(run.latency?.p50)),
                against_rate("p95".into(), AMBER, series, |run| Some(run.latency?.p95)),
                against_rate("p99".into(), INK, series, |run| Some(run.latency?.p99)),
            ];
            let title = format!("{}: latency against rate", series.name());
            plots.push(latency(title, lines, std::slice::from_ref(series)));
        }
    }
    plots
}

fn against_rate(
    name: String,
    colour: RGBColor,
    series: &Series,
    value: fn(&Report) -> Option<f64>,
) -> Line {
    let point = |run: &Report| Some((run.rate(), value(run)?));
    Line::new(name, colour, series.runs.iter().map(point))
}
