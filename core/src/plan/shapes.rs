//! The shapes that a table's blocks allow.

use crate::{Layout, Shape, ShapeError};

/// The search stops at this many shapes, which only a block size with hundreds of divisors
/// reaches, so that a server cannot keep its clients planning.
const MAX_SHAPES: usize = 200_000;

/// The allowed shapes of this many `rounds` that can be the cheapest.
///
/// The order of the inner dimensions does not change the traffic, and folding the largest first
/// leaves the least state and work. So only that order is listed.
pub(super) fn with_rounds(layout: &Layout, rounds: usize) -> Result<Vec<Shape>, ShapeError> {
    if !(1..=Shape::MAX_ROUNDS).contains(&rounds) {
        return Err(ShapeError::Rounds(rounds));
    }
    let divisors = divisors(layout.block_slots());
    let mut shapes: Vec<(u64, Vec<u64>)> = divisors.iter().map(|&g| (g, Vec::new())).collect();
    for _ in 1..rounds {
        let longer = shapes.iter().flat_map(|(group, inner)| {
            let left = layout.block_slots() / group / inner.iter().product::<u64>();
            let largest = inner.last().map_or(left, |&x| x.min(left));
            let next = divisors.iter().take_while(move |&&x| x <= largest);
            next.filter(move |&&x| left.is_multiple_of(x))
                .map(move |&x| (*group, [inner, &[x][..]].concat()))
        });
        shapes = longer.take(MAX_SHAPES).collect();
    }
    let covering = |(group, inner): (u64, Vec<u64>)| Shape::covering(layout, group, &inner);
    Ok(shapes.into_iter().map(covering).collect())
}

/// The shape with these `dims` and the smallest group that covers the slots.
pub(super) fn with_dims(layout: &Layout, dims: &[u64]) -> Result<Shape, ShapeError> {
    if !(1..=Shape::MAX_ROUNDS).contains(&dims.len()) {
        return Err(ShapeError::Rounds(dims.len()));
    }
    divisors(layout.block_slots())
        .into_iter()
        .map(|group| Shape {
            group,
            dims: dims.to_vec(),
        })
        .find(|shape| shape.check(layout).is_ok())
        .ok_or_else(|| ShapeError::Dims {
            asked: dims.to_vec(),
            nearest: nearest(layout, dims),
            slots: layout.slots(),
            block_slots: layout.block_slots(),
        })
}

/// Moves each inner dimension to the closest one that still divides a block, and the last to the
/// closest one that some group size allows.
fn nearest(layout: &Layout, dims: &[u64]) -> Vec<u64> {
    let mut dims = dims.to_vec();
    let inner = dims.len() - 1;
    let mut left = layout.block_slots();
    for asked in &mut dims[..inner] {
        let distance = |x: &u64| (*x as f64 / (*asked).max(1) as f64).ln().abs();
        let closest = divisors(left)
            .into_iter()
            .min_by(|a, b| distance(a).total_cmp(&distance(b)));
        *asked = closest.unwrap_or(1);
        left /= *asked;
    }
    let (asked, span) = (dims[inner], layout.block_slots() / left);
    let for_each_group = divisors(left).into_iter().map(|group| {
        let allowed = Shape::last_dims(layout, group * span);
        asked.clamp(*allowed.start(), *allowed.end())
    });
    dims[inner] = for_each_group
        .min_by_key(|last| last.abs_diff(asked))
        .unwrap_or(asked);
    dims
}

/// In ascending order.
fn divisors(n: u64) -> Vec<u64> {
    let small = (1..=n.isqrt()).filter(|&d| n.is_multiple_of(d));
    let mut all: Vec<_> = small.flat_map(|d| [d, n / d]).collect();
    all.sort_unstable();
    all.dedup();
    all
}
