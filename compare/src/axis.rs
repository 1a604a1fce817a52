//! Logarithmic axes, whose ticks fall on round numbers of their unit.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};

/// The most labels that fit along an axis.
const MOST_TICKS: i32 = 9;
/// The share of an axis that is added at each end, so that no marker sits on the frame.
const PADDING: f64 = 0.04;

/// The unit of an axis.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Scale {
    /// Ticks at powers of ten.
    Number,
    /// Ticks at powers of four, in binary units.
    Bytes,
    /// Ticks at powers of ten, in units of time.
    Seconds,
}

impl Scale {
    fn base(self) -> f64 {
        match self {
            Self::Bytes => 4.0,
            Self::Number | Self::Seconds => 10.0,
        }
    }

    /// The label of a tick.
    pub(crate) fn label(self, tick: f64) -> String {
        let power = tick.log(self.base()).round() as i32;
        match (self, power) {
            (Self::Bytes, 0..25) => {
                let unit = ["B", "KiB", "MiB", "GiB", "TiB"][power as usize / 5];
                format!("{} {unit}", 4u32.pow(power as u32 % 5))
            }
            (Self::Seconds, -6..-3) => format!("{:.0} µs", tick * 1e6),
            (Self::Seconds, -3..0) => format!("{:.0} ms", tick * 1e3),
            (Self::Seconds, 0..) => format!("{tick:.0} s"),
            (_, 0 | 1) => format!("{tick:.0}"),
            _ => format!("{}{}", self.base(), superscript(power)),
        }
    }
}

fn superscript(power: i32) -> String {
    const DIGITS: [char; 10] = ['⁰', '¹', '²', '³', '⁴', '⁵', '⁶', '⁷', '⁸', '⁹'];
    let raise = |sign: char| {
        sign.to_digit(10)
            .map_or('⁻', |digit| DIGITS[digit as usize])
    };
    power.to_string().chars().map(raise).collect()
}

/// An axis. Its ends are logarithms to the scale's base.
#[derive(Clone, Copy)]
pub(crate) struct Axis {
    pub(crate) scale: Scale,
    low: f64,
    high: f64,
}

impl Axis {
    /// An axis that shows all `values`, which are positive, and at least two ticks.
    pub(crate) fn covering(scale: Scale, values: impl Iterator<Item = f64>) -> Self {
        let (mut low, mut high) = values
            .map(|value| value.log(scale.base()))
            .fold((f64::MAX, f64::MIN), |(low, high), log| {
                (low.min(log), high.max(log))
            });
        if high - low < 2.0 {
            // Rounding errors must not push an end that is on a tick out to the next one.
            low = (low + 1e-6).floor();
            high = (high - 1e-6).ceil().max(low + 1.0);
        }
        let padding = (high - low) * PADDING;
        Self {
            scale,
            low: low - padding,
            high: high + padding,
        }
    }

    fn ticks(&self) -> Vec<f64> {
        let (first, last) = (self.low.ceil() as i32, self.high.floor() as i32);
        let step = (last - first) / MOST_TICKS + 1;
        let powers = (first..=last).filter(|power| power % step == 0);
        powers.map(|power| self.scale.base().powi(power)).collect()
    }

    /// The multiples of each power of ten, on an axis that is short enough to show them apart.
    fn minor_ticks(&self) -> Vec<f64> {
        if matches!(self.scale, Scale::Bytes) || self.high - self.low > 6.0 {
            return Vec::new();
        }
        (self.low.floor() as i32..=self.high.floor() as i32)
            .flat_map(|power| (2..10).map(move |digit| f64::from(digit) * 10f64.powi(power)))
            .filter(|tick| self.range().contains(tick))
            .collect()
    }
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (start, end): (i32, i32)) -> i32 {
        let share = (value.log(self.scale.base()) - self.low) / (self.high - self.low);
        start + (share * f64::from(end - start)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        match hint.weight().allow_light_points() {
            true => self.minor_ticks(),
            false => self.ticks(),
        }
    }

    fn range(&self) -> Range<f64> {
        self.scale.base().powf(self.low)..self.scale.base().powf(self.high)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(scale: Scale, values: &[f64]) -> String {
        let ticks = Axis::covering(scale, values.iter().copied()).ticks();
        let labels: Vec<_> = ticks.into_iter().map(|tick| scale.label(tick)).collect();
        labels.join(", ")
    }

    #[test]
    fn ticks_are_round_numbers_of_their_unit() {
        let mib = f64::from(1 << 20);
        assert_eq!(labels(Scale::Number, &[0.008, 2.0]), "10⁻², 10⁻¹, 1");
        assert_eq!(
            labels(Scale::Seconds, &[0.01, 10.0]),
            "10 ms, 100 ms, 1 s, 10 s"
        );
        assert_eq!(
            labels(Scale::Bytes, &[64.0 * mib, 1024.0 * mib]),
            "64 MiB, 256 MiB, 1 GiB"
        );
    }

    #[test]
    fn a_long_axis_skips_ticks() {
        assert_eq!(
            labels(Scale::Number, &[1.0, 1e19]),
            "1, 10³, 10⁶, 10⁹, 10¹², 10¹⁵, 10¹⁸"
        );
    }

    #[test]
    fn a_single_value_still_gets_two_ticks() {
        assert_eq!(labels(Scale::Bytes, &[1024.0]), "1 KiB, 4 KiB");
        assert_eq!(labels(Scale::Seconds, &[0.0005]), "100 µs, 1 ms");
    }
}
