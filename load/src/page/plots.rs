//! The page's plots, as SVG.

use std::error::Error;

use plotters::{
    coord::ranged1d::{KeyPointHint, NoDefaultFormatting, ValueFormatter},
    prelude::*,
};

use crate::{
    Pace, Report,
    report::{Interval, Spread},
};

const SIZE: (u32, u32) = (540, 270);
const BLUE: RGBColor = RGBColor(0x25, 0x63, 0xeb);
const AMBER: RGBColor = RGBColor(0xe8, 0x8c, 0x0a);
const RED: RGBColor = RGBColor(0xd1, 0x24, 0x4a);
const GREY: RGBColor = RGBColor(0x94, 0xa0, 0xb2);
const GRID: RGBColor = RGBColor(0xe8, 0xec, 0xf1);
const LABEL: RGBColor = RGBColor(0x5b, 0x66, 0x78);

/// A line is given dots while it has no more points than this.
const DOTTED_POINTS: usize = 40;

pub(super) struct Plot {
    pub(super) title: &'static str,
    x: Axis,
    y: Axis,
    lines: Vec<Line>,
}

struct Line {
    name: &'static str,
    colour: RGBColor,
    /// The line breaks where a point is missing.
    points: Vec<Option<(f64, f64)>>,
}

/// An axis from zero, with labelled ticks.
#[derive(Clone)]
struct Axis {
    end: f64,
    ticks: Vec<(f64, String)>,
}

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
        Line::over_time(name, colour, report, |at| {
            Some(count(at) as f64 / (at.end - at.start))
        })
    };
    let mut lines = Vec::new();
    if let Pace::Open { rate, .. } = report.pace {
        let points = vec![Some((0.0, rate)), Some((report.seconds, rate))];
        lines.push(Line {
            name: "asked for",
            colour: GREY,
            points,
        });
    }
    if report.timeline.iter().any(|at| at.failed > 0) {
        lines.push(rate("failed or wrong", RED, |at| at.failed));
    }
    lines.push(rate("completed", BLUE, |at| at.completed));
    Plot {
        title: "Queries a second",
        x: Axis::time(report.seconds),
        y: Axis::even(highest(&lines), 1.0, ""),
        lines,
    }
}

fn latency(report: &Report) -> Plot {
    let line = |name, colour, pick: fn(Spread) -> f64| {
        Line::over_time(name, colour, report, |at| at.latency.map(pick))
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
    let line = Line {
        name: "latency",
        colour: BLUE,
        points: points.collect(),
    };
    Plot::of_latency("Latency by percentile", Axis { end, ticks }, vec![line])
}

fn highest(lines: &[Line]) -> f64 {
    let points = lines.iter().flat_map(|line| line.points.iter().flatten());
    points.map(|&(_, y)| y).fold(0.0, f64::max)
}

impl Line {
    fn over_time(
        name: &'static str,
        colour: RGBColor,
        report: &Report,
        value: impl Fn(&Interval) -> Option<f64>,
    ) -> Self {
        let point = |at: &Interval| {
            let value = value(at).filter(|value| value.is_finite())?;
            Some((at.start.midpoint(at.end), value))
        };
        let points = report.timeline.iter().map(point).collect();
        Self {
            name,
            colour,
            points,
        }
    }
}

impl Plot {
    fn of_latency(title: &'static str, x: Axis, lines: Vec<Line>) -> Self {
        let y = Axis::time(highest(&lines));
        Self { title, x, y, lines }
    }

    /// Each line's name and CSS colour, the topmost first.
    pub(super) fn legend(&self) -> impl Iterator<Item = (&'static str, String)> {
        self.lines.iter().rev().map(
            |Line {
                 name,
                 colour: RGBColor(red, green, blue),
                 ..
             }| { (*name, format!("#{red:02x}{green:02x}{blue:02x}")) },
        )
    }

    pub(super) fn svg(&self) -> String {
        let mut svg = String::new();
        self.draw(&mut svg)
            .expect("drawing into a string cannot fail");
        svg
    }

    fn draw(&self, svg: &mut String) -> Result<(), Box<dyn Error>> {
        let area = SVGBackend::with_string(svg, SIZE).into_drawing_area();
        // Headroom keeps the highest point off the frame.
        let y = Axis {
            end: self.y.end * 1.08,
            ..self.y.clone()
        };
        let mut chart = ChartBuilder::on(&area)
            .margin_top(8)
            .margin_right(22)
            .x_label_area_size(26)
            .y_label_area_size(62)
            .build_cartesian_2d(self.x.clone(), y)?;
        chart
            .configure_mesh()
            .bold_line_style(GRID)
            .light_line_style(TRANSPARENT)
            .axis_style(GRID)
            .label_style(("sans-serif", 15, &LABEL))
            .draw()?;
        for Line { colour, points, .. } in &self.lines {
            for stretch in points.split(Option::is_none) {
                let is_dotted = points.len() <= DOTTED_POINTS || stretch.len() == 1;
                let style = colour.filled().stroke_width(2);
                let series = LineSeries::new(stretch.iter().flatten().copied(), style);
                chart.draw_series(series.point_size(if is_dotted { 2 } else { 0 }))?;
            }
        }
        Ok(area.present()?)
    }
}

impl Axis {
    fn time(seconds: f64) -> Self {
        match seconds {
            ..1.0 => Self::even(seconds, 1e-3, " ms"),
            ..600.0 => Self::even(seconds, 1.0, " s"),
            ..36_000.0 => Self::even(seconds, 60.0, " min"),
            _ => Self::even(seconds, 3600.0, " h"),
        }
    }

    /// At most seven ticks, at round multiples of `unit`.
    fn even(end: f64, unit: f64, suffix: &str) -> Self {
        let end = if end > 0.0 { end } else { unit };
        let least = end / unit / 6.0;
        let power = 10_f64.powf(least.log10().floor());
        let steps = [1.0, 2.0, 5.0].map(|factor| factor * power);
        let step = steps
            .into_iter()
            .find(|&step| step >= least)
            .unwrap_or(10.0 * power);
        let decimals = -step.log10().floor() as usize;
        let ticks = (0..=(end / unit / step) as u32).map(|number| {
            let value = f64::from(number) * step;
            (value * unit, format!("{value:.decimals$}{suffix}"))
        });
        Self {
            end,
            ticks: ticks.collect(),
        }
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        from + (f64::from(to - from) * value / self.end).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.iter().map(|(at, _)| *at).collect()
    }

    fn range(&self) -> std::ops::Range<f64> {
        0.0..self.end
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        let tick = self.ticks.iter().find(|(at, _)| at == value);
        tick.map(|(_, label)| label.clone()).unwrap_or_default()
    }
}
