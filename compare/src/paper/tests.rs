//! The paper's plots against values that were computed without this crate.

use super::paper_plots;

/// Holds every curve's second and last point. Its heading says where they come from.
const VALUES: &str = include_str!("points.tsv");

#[test]
fn every_curve_passes_through_the_independently_computed_points() {
    let mut rows = VALUES.lines().filter(|line| !line.starts_with('#'));
    for plot in paper_plots() {
        for panel in &plot.panels {
            for curve in &panel.curves {
                let row = rows.next().expect("every curve has a row");
                let cells: Vec<_> = row.split('\t').collect();
                assert_eq!(cells[..3], [plot.name, panel.title, &curve.label]);
                let (second, last) = (curve.points[1], curve.points[curve.points.len() - 1]);
                let found = [second.0, second.1, last.0, last.1];
                for (place, found) in found.into_iter().enumerate() {
                    let expected: f64 = cells[3 + place].parse().unwrap();
                    assert!((found / expected - 1.0).abs() < 1e-9, "{found} in {row}");
                }
            }
        }
    }
    assert_eq!(rows.next(), None);
}
