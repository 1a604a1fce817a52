//! Draws a plot as SVG.

use std::error::Error;

use maud::{Markup, html};
use plotters::{
    coord::ranged1d::{KeyPointHint, NoDefaultFormatting, ValueFormatter},
    prelude::*,
};

use crate::units::time;

const SIZE: (u32, u32) = (540, 270);
pub(super) const BLUE: RGBColor = RGBColor(0x25, 0x63, 0xeb);
pub(super) const AMBER: RGBColor = RGBColor(0xe8, 0x8c, 0x0a);
pub(super) const RED: RGBColor = RGBColor(0xd1, 0x24, 0x4a);
pub(super) const GREY: RGBColor = RGBColor(0x94, 0xa0, 0xb2);
const GRID: RGBColor = RGBColor(0xe8, 0xec, 0xf1);
const LABEL: RGBColor = RGBColor(0x5b, 0x66, 0x78);

/// A line is given dots while it has no more points than this.
const DOTTED_POINTS: usize = 40;

/// What marks a point in the legend, as a cross does in the plot.
const CROSS: &str = "✕";

pub(super) struct Plot {
    pub(super) title: String,
    x: Axis,
    y: Axis,
    lines: Vec<Line>,
    /// Points that are crossed out, and what that means.
    crosses: (&'static str, Vec<(f64, f64)>),
}

pub(super) struct Line {
    name: String,
    colour: RGBColor,
    /// The line breaks where a point is missing.
    points: Vec<Option<(f64, f64)>>,
    is_measured: bool,
}

/// An axis with labelled ticks. It is linear if it starts at zero, and logarithmic otherwise.
#[derive(Clone)]
pub(super) struct Axis {
    pub(super) start: f64,
    pub(super) end: f64,
    pub(super) ticks: Vec<(f64, String)>,
}

impl Line {
    pub(super) fn new(
        name: impl Into<String>,
        colour: RGBColor,
        points: impl IntoIterator<Item = Option<(f64, f64)>>,
    ) -> Self {
        Self {
            name: name.into(),
            colour,
            points: points.into_iter().collect(),
            is_measured: true,
        }
    }

    /// A straight line to compare the others with.
    pub(super) fn guide(name: impl Into<String>, ends: [(f64, f64); 2]) -> Self {
        Self {
            is_measured: false,
            ..Self::new(name, GREY, ends.map(Some))
        }
    }
}

pub(super) fn heights(lines: &[Line]) -> impl Iterator<Item = f64> + Clone {
    let points = lines.iter().flat_map(|line| line.points.iter().flatten());
    points.map(|&(_, y)| y)
}

pub(super) fn highest(lines: &[Line]) -> f64 {
    heights(lines).fold(0.0, f64::max)
}

impl Plot {
    pub(super) fn new(title: impl Into<String>, x: Axis, y: Axis, lines: Vec<Line>) -> Self {
        Self {
            title: title.into(),
            x,
            y,
            lines,
            crosses: Default::default(),
        }
    }

    pub(super) fn of_latency(title: &str, x: Axis, lines: Vec<Line>) -> Self {
        Self::new(title, x, Axis::time(highest(&lines)), lines)
    }

    pub(super) fn crossing_out(self, meaning: &'static str, points: Vec<(f64, f64)>) -> Self {
        Self {
            crosses: (meaning, points),
            ..self
        }
    }

    /// What each line and mark stands for, the topmost line first.
    pub(super) fn legend(&self) -> Markup {
        let css = |RGBColor(red, green, blue)| format!("#{red:02x}{green:02x}{blue:02x}");
        html! {
            @for line in self.lines.iter().rev() {
                span { i style={ "background:" (css(line.colour)) } {} (line.name) }
            }
            @if !self.crosses.1.is_empty() {
                span { b style={ "color:" (css(RED)) } { (CROSS) } " " (self.crosses.0) }
            }
        }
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
        let headroom = if self.y.start > 0.0 {
            (self.y.end / self.y.start).powf(0.08)
        } else {
            1.08
        };
        let y = Axis {
            end: self.y.end * headroom,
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
        for Line {
            colour,
            points,
            is_measured,
            ..
        } in &self.lines
        {
            for stretch in points.split(Option::is_none) {
                let is_dotted = points.len() <= DOTTED_POINTS || stretch.len() == 1;
                let style = colour.filled().stroke_width(2);
                let series = LineSeries::new(stretch.iter().flatten().copied(), style);
                chart.draw_series(series.point_size(if *is_measured && is_dotted {
                    2
                } else {
                    0
                }))?;
            }
        }
        let cross = |&point| Cross::new(point, 5, RED.stroke_width(2));
        chart.draw_series(self.crosses.1.iter().map(cross))?;
        Ok(area.present()?)
    }
}

impl Axis {
    pub(super) fn time(seconds: f64) -> Self {
        match seconds {
            ..1.0 => Self::even(seconds, 1e-3, " ms"),
            ..600.0 => Self::even(seconds, 1.0, " s"),
            ..36_000.0 => Self::even(seconds, 60.0, " min"),
            _ => Self::even(seconds, 3600.0, " h"),
        }
    }

    /// At most seven ticks, at round multiples of `unit`.
    pub(super) fn even(end: f64, unit: f64, suffix: &str) -> Self {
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
            start: 0.0,
            end,
            ticks: ticks.collect(),
        }
    }

    /// An axis for these `times`, which may lie far apart.
    pub(super) fn wide_time(times: impl Iterator<Item = f64> + Clone) -> Self {
        let label = |seconds| time(seconds).replace(".00 ", " ").replace(".0 ", " ");
        Self::logarithmic(times.clone(), label)
            .unwrap_or_else(|| Self::time(times.fold(0.0, f64::max)))
    }

    /// An axis for these `rates`, which may lie far apart.
    pub(super) fn wide_rate(rates: impl Iterator<Item = f64> + Clone) -> Self {
        Self::logarithmic(rates.clone(), |rate| format!("{}/s", rate as f32))
            .unwrap_or_else(|| Self::even(rates.fold(0.0, f64::max), 1.0, "/s"))
    }

    /// Nothing if a linear axis would keep the `values` apart.
    fn logarithmic(
        values: impl Iterator<Item = f64> + Clone,
        label: impl Fn(f64) -> String,
    ) -> Option<Self> {
        let values = values.filter(|&value| value > 0.0);
        let (least, end) = (values.clone().reduce(f64::min)?, values.reduce(f64::max)?);
        let factors: &[f64] = match end / least {
            ..12.0 => return None,
            ..400.0 => &[1.0, 2.0, 5.0],
            _ => &[1.0],
        };
        let powers = least.log10().floor() as i32 - 1..=end.log10().ceil() as i32;
        let round = powers.flat_map(|power| factors.iter().map(move |it| it * 10_f64.powi(power)));
        let start = round.clone().rfind(|&at| at <= least)?;
        let ticks = round.filter(|at| (start..=end).contains(at));
        let ticks = ticks.map(|at| (at, label(at))).collect();
        Some(Self { start, end, ticks })
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        let share = match self.start > 0.0 {
            true => (value.max(self.start) / self.start).log(self.end / self.start),
            false => value / self.end,
        };
        from + (f64::from(to - from) * share).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.iter().map(|(at, _)| *at).collect()
    }

    fn range(&self) -> std::ops::Range<f64> {
        self.start..self.end
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        let tick = self.ticks.iter().find(|(at, _)| at == value);
        tick.map(|(_, label)| label.clone()).unwrap_or_default()
    }
}
