//! What a plot shows.

use plotters::style::RGBColor;
use serde::Serialize;

use crate::axis::Scale;

/// Two panels side by side, on the same logarithmic axes. It serializes with every point.
#[derive(Clone, Debug, Serialize)]
pub struct Plot {
    /// The name of its file, without the extension.
    pub name: &'static str,
    /// Its heading.
    pub(crate) title: String,
    /// What the horizontal axis counts.
    pub(crate) x_label: &'static str,
    /// What the vertical axis counts.
    pub(crate) y_label: &'static str,
    /// The left panel and the right.
    pub(crate) panels: [Panel; 2],
    /// A line below the legend.
    pub(crate) note: String,
    /// The horizontal scale and the vertical.
    #[serde(skip)]
    pub(crate) scales: [Scale; 2],
}

/// One half of a [`Plot`].
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Panel {
    /// Its heading.
    pub(crate) title: &'static str,
    /// Its curves. One label has one look throughout a plot.
    pub(crate) curves: Vec<Curve>,
}

impl Panel {
    pub(crate) fn new(title: &'static str, curves: Vec<Curve>) -> Self {
        Self { title, curves }
    }
}

/// Points joined by a line.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Curve {
    /// Its name in the legend.
    pub(crate) label: String,
    /// Each point's x and y.
    pub(crate) points: Vec<(f64, f64)>,
    #[serde(skip)]
    pub(crate) look: Look,
}

impl Curve {
    pub(crate) fn new(
        label: impl Into<String>,
        look: Look,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        Self {
            label: label.into(),
            points: points.into_iter().collect(),
            look,
        }
    }
}

/// A colour from Okabe and Ito's palette for colour-blind readers, and a marker that also tells
/// the curve apart in grey.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Look {
    pub(crate) colour: RGBColor,
    /// The corners of the marker, in pixels from the point.
    pub(crate) marker: &'static [(i32, i32)],
}

impl Look {
    pub(crate) const CBCPIR: Self = Self {
        colour: RGBColor(213, 94, 0),
        marker: &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
    };
    pub(crate) const CBCPIR_BASIC: Self = Self {
        colour: RGBColor(230, 159, 0),
        marker: &[(-5, 0), (-3, -4), (3, -4), (5, 0), (3, 4), (-3, 4)],
    };
    pub(crate) const CBCPIR_ROUNDS: Self = Self {
        colour: RGBColor(204, 121, 167),
        marker: &[(0, -6), (5, 0), (0, 6), (-5, 0)],
    };
    pub(crate) const XPIR: Self = Self {
        colour: RGBColor(0, 114, 178),
        marker: &[(0, -6), (5, 4), (-5, 4)],
    };
    pub(crate) const XPIR_FULL: Self = Self {
        colour: RGBColor(86, 180, 233),
        ..Self::SIMPLEPIR
    };
    pub(crate) const SIMPLEPIR: Self = Self {
        colour: RGBColor(0, 158, 115),
        marker: &[(0, 6), (5, -4), (-5, -4)],
    };
    pub(crate) const PACKED: Self = Self::CBCPIR_ROUNDS;
    pub(crate) const HINT: Self = Self {
        colour: RGBColor(0, 0, 0),
        marker: &[(-4, -4), (4, 4), (4, -4), (-4, 4)],
    };
    pub(crate) const HINT_SHARED: Self = Self {
        colour: Self::XPIR_FULL.colour,
        ..Self::CBCPIR_BASIC
    };
    pub(crate) const WHOLE_DATABASE: Self = Self {
        colour: RGBColor(150, 150, 150),
        marker: &[(-2, -2), (2, -2), (2, 2), (-2, 2)],
    };
}
