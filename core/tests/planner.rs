//! What the planner picks, from sizes alone.

use cbpir_core::{
    Layout, SchemeSpec, Shape,
    cbcpir::Params,
    data::record_layout,
    lattice::simplepir,
    plan::{Capacity, HintOffer, Plan, PlanError, Planner, ShapeChoice},
};

fn planner(layout: Layout) -> Planner {
    let mut planner = Planner::new(layout, Capacity::unlimited(3, layout.blocks()));
    planner.hint = simplepir::best_shape(&layout).map(|shape| HintOffer::new(shape, false));
    planner
}

fn gibibyte() -> Planner {
    planner(record_layout(1 << 20, 1024, None, None).unwrap())
}

fn traffic(plan: &Plan) -> u64 {
    plan.upload_bytes() + plan.download_bytes()
}

fn p32() -> SchemeSpec {
    SchemeSpec::cbcpir(Params::default(), 2)
}

#[test]
fn a_gibibyte_of_records_moves_few_bytes() {
    let (xpir, simplepir) = (SchemeSpec::Xpir, SchemeSpec::Simplepir);
    for (scheme, rounds, most) in [
        (xpir, 1, 13e6),
        (xpir, 2, 4e6),
        (xpir, 3, 2.5e6),
        (simplepir, 1, 3e5),
    ] {
        let plan = gibibyte()
            .best(scheme, &ShapeChoice::Rounds(rounds))
            .unwrap()
            .plan;
        assert!(
            traffic(&plan) as f64 <= most,
            "{plan:?} moves {}",
            traffic(&plan)
        );
    }
}

#[test]
fn cbcpir_takes_the_group_that_moves_the_fewest_bytes() {
    let layout = Layout::new(10_000, 8192, 300).unwrap();
    let plans = (1..=300)
        .filter_map(|group| Plan::new(layout, p32(), Shape::covering(&layout, group, &[])).ok());
    let chosen = planner(layout)
        .best(p32(), &ShapeChoice::Best)
        .unwrap()
        .plan;
    assert_eq!(
        Some(traffic(&chosen)),
        plans.map(|plan| traffic(&plan)).min()
    );
}

#[test]
fn a_hint_is_chosen_once_it_is_cached_or_pays() {
    let chosen = |planner: &Planner| {
        planner
            .private(&ShapeChoice::Best)
            .unwrap()
            .plan
            .scheme()
            .name()
    };
    let (mut many, mut fast, mut cached) = (gibibyte(), gibibyte(), gibibyte());
    many.expected_queries = 1000;
    fast.bandwidth = 10_000_000_000;
    cached.hint.as_mut().unwrap().cached = true;
    assert_eq!(
        [&gibibyte(), &many, &fast, &cached].map(chosen),
        ["xpir", "simplepir", "simplepir", "simplepir"]
    );
}

#[test]
fn auto_fails_rather_than_leak() {
    let mut planner = gibibyte();
    planner.capacity.schemes = vec!["cbcpir".into()];
    assert!(matches!(
        planner.private(&ShapeChoice::Best),
        Err(PlanError::TurnedOff("xpir"))
    ));
}

#[test]
fn a_tighter_cluster_gets_a_shape_that_it_admits() {
    let mut planner = gibibyte();
    let free = planner.private(&ShapeChoice::Best).unwrap().plan;
    planner.hint = None;
    let (blocks, parts) = (planner.capacity.share_blocks, free.parts(&planner.capacity));
    planner.capacity.worker_bytes = free.worker_bytes(blocks, parts) - 1;
    assert!(free.check(&planner.capacity).is_err());
    planner
        .private(&ShapeChoice::Best)
        .unwrap()
        .plan
        .check(&planner.capacity)
        .unwrap();

    planner.capacity.work_seconds = 0.001;
    assert!(matches!(
        planner.private(&ShapeChoice::Best),
        Err(PlanError::Limit { .. })
    ));
}

#[test]
fn a_shape_past_the_noise_bound_is_refused() {
    let refusal = gibibyte()
        .best(SchemeSpec::Xpir, &ShapeChoice::Dims(vec![40_000]))
        .unwrap_err();
    assert!(matches!(refusal, PlanError::Scheme(_)), "{refusal}");
}

#[test]
fn refused_dimensions_come_with_the_nearest_allowed_ones() {
    let planner = planner(Layout::new(2000, 4096, 64).unwrap());
    let best = |dims: &[u64]| planner.best(p32(), &ShapeChoice::Dims(dims.into()));
    let cases: [(&[u64], &str); 5] = [
        (&[7, 9, 32], "8,8,32"),
        (&[8, 8, 4], "8,8,32"),
        (&[100, 100], "64,100"),
        (&[0], "32"),
        (&[8, 1_000_000], "8,1000"),
    ];
    for (asked, nearest) in cases {
        let refusal = best(asked).unwrap_err().to_string();
        assert!(
            refusal.ends_with(&format!("the nearest that they allow are {nearest}")),
            "{refusal}"
        );
        best(
            &nearest
                .split(',')
                .map(|x| x.parse().unwrap())
                .collect::<Vec<_>>(),
        )
        .unwrap();
    }
}

#[test]
fn extreme_sizes_are_planned_or_refused_without_overflow() {
    let layouts = [
        (1, 4096, 1),
        (1 << 38, 4096, 1 << 22),
        (1 << 20, 1 << 30, 16),
        (9_999_999, 4096, 5040),
    ];
    for (slots, slot_size, block_slots) in layouts {
        let mut planner = planner(Layout::new(slots, slot_size, block_slots).unwrap());
        (planner.capacity.workers, planner.capacity.share_blocks) = (u32::MAX, u32::MAX);
        for scheme in [SchemeSpec::Xpir, p32()] {
            for choice in [
                ShapeChoice::Rounds(3),
                ShapeChoice::Dims(vec![1, 1, 1, 1 << 30]),
            ] {
                if let Ok(found) = planner.best(scheme, &choice) {
                    assert!(found.seconds.is_finite() && traffic(&found.plan) > 0);
                }
            }
            assert!(
                planner
                    .best(scheme, &ShapeChoice::Dims(vec![u64::MAX]))
                    .is_err()
            );
        }
    }
}
