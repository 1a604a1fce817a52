//! What the planner picks, from sizes alone.

use cbpir_core::{
    Layout, SchemeSpec, Shape,
    format::{BuiltWith, SizingError, choose_layout, record_layout},
    plan::{Candidate, Capacity, Plan, PlanError, Planner, ShapeChoice},
    schemes::cbcpir::Params,
};

fn planner(layout: Layout) -> Planner {
    Planner::fully_prepared(layout, Capacity::unlimited(3, layout.blocks()))
}

fn plan_of(candidate: Result<Candidate, PlanError>) -> Plan {
    candidate.unwrap().strategy.plan().unwrap().clone()
}

fn gibibyte() -> Planner {
    planner(record_layout(1 << 20, 1024, &BuiltWith::default()).unwrap())
}

fn traffic(plan: &Plan) -> u64 {
    plan.upload_bytes() + plan.download_bytes()
}

fn p32() -> SchemeSpec {
    SchemeSpec::Cbcpir {
        params: Params::default(),
        halves: 2,
    }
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
        let plan = plan_of(gibibyte().best(scheme, &ShapeChoice::Rounds(rounds)));
        assert!(
            traffic(&plan) as f64 <= most,
            "{plan:?} moves {}",
            traffic(&plan)
        );
    }
}

/// The bytes of a lookup that the planner picks for a new client, without and with its download.
fn default_traffic(layout: Layout) -> [u64; 2] {
    let best = planner(layout).private(&ShapeChoice::Best).unwrap();
    assert_eq!(best.strategy.name(), "packed", "{layout:?}");
    let lookup = traffic(best.strategy.plan().unwrap());
    println!("{layout:?}: {lookup} and {} once", best.setup_bytes);
    [lookup, lookup + best.setup_bytes]
}

#[test]
fn a_default_build_is_looked_up_in_little_traffic() {
    let [lookup, first] = default_traffic(gibibyte().layout);
    assert!(lookup <= 185_000 && first <= 255_000, "{lookup} {first}");

    let entries = |count: u64, size: u64| {
        let slots = |room| Ok::<_, SizingError>(count.div_ceil(room / size));
        choose_layout(count * size, size, slots, &BuiltWith::default()).unwrap()
    };
    let [lookup, _] = default_traffic(entries(100_000_000, 49));
    assert!(lookup <= 330_000, "{lookup}");
    let [_, first] = default_traffic(entries(3_000_000, 20));
    assert!(first <= 130_000, "{first}");
}

#[test]
fn default_slots_allow_packing_at_every_size_unless_one_record_is_too_large() {
    let preparer = SchemeSpec::Packed.scheme().preparer().unwrap();
    for record_size in [20, 1024, 4096, 10_000] {
        for mebibytes in (1..600).chain([1 << 12, 1 << 16, 1 << 20]) {
            let count = (mebibytes << 20) / record_size;
            let layout = record_layout(count, record_size, &BuiltWith::default()).unwrap();
            assert!(preparer.shape(&layout).is_ok(), "{layout:?}");
        }
    }
}

#[test]
fn cbcpir_takes_the_group_that_moves_the_fewest_bytes() {
    let layout = Layout::new(10_000, 8192, 300).unwrap();
    let plans = (1..=300)
        .filter_map(|group| Plan::new(layout, p32(), Shape::covering(&layout, group, &[])).ok());
    let chosen = plan_of(planner(layout).best(p32(), &ShapeChoice::Best));
    assert_eq!(
        Some(traffic(&chosen)),
        plans.map(|plan| traffic(&plan)).min()
    );
}

fn chosen(planner: &Planner) -> &'static str {
    planner.private(&ShapeChoice::Best).unwrap().strategy.name()
}

#[test]
fn a_hint_is_chosen_once_it_is_cached_or_pays() {
    let mut new = gibibyte();
    new.capacity.schemes = vec!["xpir".into(), "simplepir".into()];
    let (mut many, mut fast, mut cached) = (new.clone(), new.clone(), new.clone());
    many.expected_queries = 1000;
    fast.bandwidth = 10_000_000_000;
    cached
        .offers
        .iter_mut()
        .for_each(|offer| offer.is_cached = true);
    assert_eq!(
        [&new, &many, &fast, &cached].map(chosen),
        ["xpir", "simplepir", "simplepir", "simplepir"]
    );
}

#[test]
fn a_table_is_downloaded_for_many_keys_unless_something_forbids_it() {
    let mut contacts = planner(record_layout(1 << 20, 28, &BuiltWith::default()).unwrap());
    assert_ne!(chosen(&contacts), "download");
    contacts.expected_queries = 500;
    assert_eq!(chosen(&contacts), "download");

    let (mut limited, mut turned_off) = (contacts.clone(), contacts.clone());
    limited.max_bytes = 20 << 20;
    turned_off
        .capacity
        .schemes
        .retain(|name| name != "download");
    assert!(chosen(&limited) != "download" && chosen(&turned_off) != "download");
    let in_rounds = contacts.private(&ShapeChoice::Rounds(1)).unwrap();
    assert!(in_rounds.strategy.plan().is_some());
}

#[test]
fn auto_fails_rather_than_leak() {
    let mut planner = gibibyte();
    planner.capacity.schemes = vec!["cbcpir".into()];
    assert!(matches!(
        planner.private(&ShapeChoice::Best),
        Err(PlanError::TurnedOff(_))
    ));
}

#[test]
fn a_tighter_cluster_gets_a_shape_that_it_admits() {
    let mut planner = gibibyte();
    planner.offers.clear();
    let free = plan_of(planner.private_query(&ShapeChoice::Best));
    let (blocks, parts) = (planner.capacity.share_blocks, free.parts(&planner.capacity));
    planner.capacity.worker_bytes = free.worker_bytes(blocks, parts) - 1;
    assert!(free.check(&planner.capacity).is_err());
    let tight = plan_of(planner.private_query(&ShapeChoice::Best));
    tight.check(&planner.capacity).unwrap();

    planner.capacity.work_seconds = 0.001;
    assert!(matches!(
        planner.private_query(&ShapeChoice::Best),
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
                    assert!(found.seconds.is_finite() && found.strategy.upload_bytes() > 0);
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
