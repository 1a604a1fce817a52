//! Draws a plot. The legend has its own strip below the panels, so that it hides nothing.

use std::io;

use plotters::{
    coord::Shift,
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

use crate::{
    Plot, WARNING,
    axis::Axis,
    plot::{Curve, Look, Panel},
};

const WIDTH: i32 = 960;
const MARGIN: i32 = 20;
const HEADING_HEIGHT: i32 = 64;
const PANEL_HEIGHT: i32 = 400;
const LINE_HEIGHT: i32 = 22;
const LEGEND_COLUMNS: usize = 3;

const GRID: RGBColor = RGBColor(215, 215, 215);
const MINOR_GRID: RGBColor = RGBColor(242, 242, 242);
const ALARM: RGBColor = RGBColor(170, 30, 0);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;

impl Plot {
    /// The plot as an SVG file.
    pub fn svg(&self) -> String {
        let mut svg = String::new();
        self.draw(&mut svg).expect("a string takes any drawing");
        svg
    }

    fn draw(&self, svg: &mut String) -> Drawn {
        let legend = self.legend();
        let legend_top = HEADING_HEIGHT + PANEL_HEIGHT + LINE_HEIGHT / 2;
        let note_top = legend_top + legend.len().div_ceil(LEGEND_COLUMNS) as i32 * LINE_HEIGHT + 6;
        let size = (WIDTH as u32, (note_top + LINE_HEIGHT) as u32);
        let page = SVGBackend::with_string(svg, size).into_drawing_area();
        page.fill(&WHITE)?;

        let bold = |pixels| font(pixels).style(FontStyle::Bold);
        write(&page, &self.title, bold(18).into(), (MARGIN, 22))?;
        write(&page, WARNING, bold(13).color(&ALARM), (MARGIN, 47))?;
        write(&page, &self.note, font(13).into(), (MARGIN, note_top))?;

        let points = || self.curves().flat_map(|curve| &curve.points);
        let x = Axis::covering(self.scales[0], points().map(|point| point.0));
        let y = Axis::covering(self.scales[1], points().map(|point| point.1));
        let strip = page
            .clone()
            .shrink((0, HEADING_HEIGHT), (WIDTH, PANEL_HEIGHT));
        for (area, panel) in strip.split_evenly((1, 2)).iter().zip(&self.panels) {
            self.draw_panel(area, panel, x, y)?;
        }

        let column_width = (WIDTH - 2 * MARGIN) / LEGEND_COLUMNS as i32;
        for (place, curve) in legend.iter().enumerate() {
            let x = MARGIN + (place % LEGEND_COLUMNS) as i32 * column_width;
            let y = legend_top + (place / LEGEND_COLUMNS) as i32 * LINE_HEIGHT;
            page.draw(&PathElement::new([(x, y), (x + 30, y)], line(curve.look)))?;
            page.draw(&(EmptyElement::at((x + 15, y)) + marker(curve.look)))?;
            write(&page, &curve.label, font(13).into(), (x + 38, y))?;
        }
        page.present()
    }

    fn draw_panel(&self, area: &Area, panel: &Panel, x: Axis, y: Axis) -> Drawn {
        let (left, right) = (88, MARGIN);
        let middle = (left + WIDTH / 2 - right) / 2;
        let centred = TextStyle::from(font(15)).pos(Pos::new(HPos::Center, VPos::Center));
        area.draw_text(panel.title, &centred, (middle, 14))?;
        let mut chart = ChartBuilder::on(area)
            .margin_top(30)
            .margin_right(right)
            .margin_left(10)
            .margin_bottom(8)
            .x_label_area_size(44)
            .y_label_area_size(left - 10)
            .build_cartesian_2d(x, y)?;
        chart
            .configure_mesh()
            .bold_line_style(GRID)
            .light_line_style(MINOR_GRID)
            .label_style(font(12))
            .axis_desc_style(font(13))
            .x_label_formatter(&|&tick| x.scale.label(tick))
            .y_label_formatter(&|&tick| y.scale.label(tick))
            .x_desc(self.x_label)
            .y_desc(self.y_label)
            .draw()?;
        for Curve { points, look, .. } in &panel.curves {
            chart.draw_series(LineSeries::new(points.iter().copied(), line(*look)))?;
            let mark = |&point| EmptyElement::at(point) + marker(*look);
            chart.draw_series(points.iter().map(mark))?;
        }
        Ok(())
    }

    fn curves(&self) -> impl Iterator<Item = &Curve> {
        self.panels.iter().flat_map(|panel| &panel.curves)
    }

    /// The first curve with each label.
    fn legend(&self) -> Vec<&Curve> {
        let mut legend: Vec<&Curve> = Vec::new();
        for curve in self.curves() {
            if legend.iter().all(|listed| listed.label != curve.label) {
                legend.push(curve);
            }
        }
        legend
    }
}

fn font(pixels: u32) -> FontDesc<'static> {
    // The SVG back end divides sizes by 1.24.
    ("sans-serif", f64::from(pixels) * 1.24).into_font()
}

/// Writes `text` to the right of the point `at`.
fn write(page: &Area, text: &str, style: TextStyle, at: (i32, i32)) -> Drawn {
    page.draw_text(text, &style.pos(Pos::new(HPos::Left, VPos::Center)), at)
}

fn line(look: Look) -> ShapeStyle {
    look.colour.stroke_width(2)
}

fn marker(look: Look) -> Polygon<(i32, i32)> {
    Polygon::new(look.marker, look.colour.filled())
}
