//! Figures as people read them.

use std::fmt;

use bytesize::ByteSize;

/// A number to three significant digits, or whole if it has more.
pub(crate) fn number(value: f64) -> String {
    let decimals = if value > 0.0 {
        2.0 - value.log10().floor()
    } else {
        0.0
    };
    format!("{value:.*}", decimals.clamp(0.0, 6.0) as usize)
}

/// A time, which displays with its unit and three digits, to the microsecond at best.
#[derive(Clone, Copy, Debug, PartialEq)]
#[doc(hidden)]
pub struct Seconds(pub f64);

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&time(self.0))
    }
}

pub(crate) fn time(seconds: f64) -> String {
    match seconds {
        ..0.001 => format!("{:.0} µs", seconds * 1e6),
        ..1.0 => format!("{} ms", number(seconds * 1e3)),
        _ => format!("{} s", number(seconds)),
    }
}

/// Bytes a second with their unit.
pub(crate) fn speed(bytes_a_second: f64) -> String {
    format!("{}/s", ByteSize(bytes_a_second as u64))
}
