//! One suite for the schemes that run on a table of any size: what goes in comes back, whatever the sizes and the cluster.

use std::fs;

use cbpir_builder::{BuildOptions, Input, InputFile};
use cbpir_client::{Mode, ShapeChoice, Target, Variant};
use cbpir_core::{format::random_record, schemes::cbcpir::Params};
use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};
use tempfile::TempDir;

use crate::support::{Served, files, workers};

fn cbcpir(params: &str, variant: Variant) -> Mode {
    Mode::CbcpirLeakingIndex {
        params: params.parse().unwrap(),
        variant,
    }
}

/// CB-cPIR gets a small code. `packed` needs a larger table, and `tests/cluster` has its cases.
fn modes() -> [Mode; 3] {
    [
        Mode::Xpir,
        Mode::Simplepir,
        cbcpir("p32:n=12,k=6,s=3,v=1", Variant::Scrambled),
    ]
}

fn options(hint: bool, slot_size: Option<u64>, block_slots: Option<u64>) -> BuildOptions {
    let options = BuildOptions {
        slot_size,
        block_slots,
        prepare: [("packing".into(), false)].into(),
        ..BuildOptions::default()
    };
    if hint {
        options.fully_prepared()
    } else {
        options
    }
}

async fn serve_records(
    data: &[u8],
    record_size: usize,
    how: &BuildOptions,
    count: usize,
) -> Served {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("records");
    fs::write(&path, data).unwrap();
    let input = Input::Records {
        file: InputFile::Path(path),
        record_size: record_size as u64,
    };
    Served::start(folder, input, how, workers(count)).await
}

async fn check_records(served: &Served, mode: Mode, shape: ShapeChoice, data: &[u8], size: usize) {
    let builder = served
        .client(&served.url)
        .mode(mode.clone())
        .shape(shape.clone());
    let client = builder.connect().await.unwrap();
    let count = data.len() / size;
    for index in [0, count / 2, count - 1] {
        let value = client.get_index(index as u64).await.unwrap();
        assert!(
            value == data[index * size..][..size],
            "record {index} with {mode:?} in {shape:?}"
        );
    }
}

fn pattern(fill: Option<u8>, bytes: usize) -> Vec<u8> {
    fill.map_or_else(
        || random_record(7, 0, bytes as u64),
        |byte| vec![byte; bytes],
    )
}

proptest! {
    #![proptest_config(Config { cases: 14, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 0, ..Config::default() })]

    #[test]
    fn records_come_back_whatever_the_sizes_and_the_workers(
        count in prop_oneof![1..4usize, 4..90usize],
        size in prop_oneof![1..40usize, 900..4080usize],
        block_slots in 1..13u64,
        workers in 1..=7usize,
        fill in prop_oneof![3 => Just(None), 1 => Just(Some(0)), 1 => Just(Some(0xFF))],
        rounds in 1..=3usize,
    ) {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let data = pattern(fill, count * size);
            let how = options(true, Some(4096), Some(block_slots));
            let served = serve_records(&data, size, &how, workers).await;
            for mode in modes() {
                let rounds = if matches!(mode, Mode::Simplepir) { 1 } else { rounds };
                check_records(&served, mode, ShapeChoice::Rounds(rounds), &data, size).await;
            }
        });
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn tiny_and_uniform_databases_come_back_from_one_to_seven_workers() {
    let cases = [
        (1, None),
        (3, None),
        (40, Some(0)),
        (40, Some(0xFF)),
        (40, Some(0x80)),
        (2, None),
        (29, None),
    ];
    for (workers, (count, fill)) in (1..).zip(cases) {
        let data = pattern(fill, count * 1021);
        let served = serve_records(&data, 1021, &options(true, Some(4096), Some(2)), workers).await;
        for mode in modes() {
            check_records(&served, mode, ShapeChoice::Best, &data, 1021).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn values_of_awkward_sizes_come_back_exactly() {
    let sizes = [0, 1, 4095, 4097, 10_241, 32_768];
    let names = sizes.map(|size| size.to_string());
    let entries: Vec<_> = names
        .iter()
        .zip(sizes)
        .map(|(name, size)| (&**name, pattern(None, size)))
        .collect();
    let folder = TempDir::new().unwrap();
    let input = files(&folder, &entries);
    let served = Served::start(folder, input, &options(true, None, None), workers(3)).await;
    for mode in modes() {
        let client = served
            .client(&served.url)
            .mode(mode.clone())
            .connect()
            .await
            .unwrap();
        let values = client
            .get_many(names.iter().map(String::as_str).chain(["absent"]))
            .await
            .unwrap();
        let expected = entries
            .iter()
            .map(|(_, value)| Some(value.clone()))
            .chain([None]);
        assert!(values.into_iter().eq(expected), "{mode:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_of_eight_mebibytes_comes_back_in_parts() {
    let entries = [("large", pattern(None, 8 << 20)), ("small", vec![1])];
    let served = Served::entries(&entries).await;
    for mode in [Mode::Auto, cbcpir("p32:n=12,k=6,s=3,v=1", Variant::Hhw)] {
        let client = served
            .client(&served.url)
            .mode(mode)
            .connect()
            .await
            .unwrap();
        assert!(client.get("large").await.unwrap().as_ref() == Some(&entries[0].1));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_field_and_variant_runs_one_to_three_rounds_where_the_slots_are_no_power() {
    let data = pattern(None, 23 * 4000);
    let served = serve_records(&data, 4000, &options(false, Some(4096), Some(6)), 3).await;
    for (_, real) in Params::TABLE {
        // The set's own field and its own s − v, on a short code.
        let (field, s) = (real.field(), real.s().min(5));
        let params = format!("{field}:n=8,k=3,s={s},v={}", s - (real.s() - real.v()));
        for variant in Variant::ALL {
            for dims in [vec![8], vec![3, 8], vec![2, 3, 4]] {
                check_records(
                    &served,
                    cbcpir(&params, variant),
                    ShapeChoice::Dims(dims),
                    &data,
                    4000,
                )
                .await;
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn any_group_size_and_spare_columns_work() {
    let data = pattern(None, 50 * 4000);
    let served = serve_records(&data, 4000, &options(false, Some(4096), Some(12)), 2).await;
    let shapes = [
        (1, vec![50]),
        (2, vec![25]),
        (3, vec![17]),
        (4, vec![13]),
        (6, vec![9]),
        (12, vec![5]),
    ];
    let others = [(1, vec![64]), (1, vec![1, 12, 1, 7]), (2, vec![2, 3, 5])];
    for (group, dims) in shapes.into_iter().chain(others) {
        for mode in [
            Mode::Xpir,
            cbcpir("p32:n=12,k=6,s=3,v=1", Variant::Scrambled),
        ] {
            let builder = served
                .client(&served.url)
                .mode(mode)
                .shape(ShapeChoice::Dims(dims.clone()));
            let retrieval = builder
                .connect()
                .await
                .unwrap()
                .retrieve(Target::Index(49))
                .await
                .unwrap();
            assert_eq!(
                (retrieval.stats.group, &retrieval.stats.dims),
                (group, &dims)
            );
            assert!(retrieval.value.unwrap() == data[49 * 4000..]);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_most_rounds_work_and_one_more_is_refused() {
    let data = pattern(None, 5 * 4000);
    let served = serve_records(&data, 4000, &options(false, Some(4096), Some(4)), 2).await;
    let mode = cbcpir("p61:n=9,k=1,s=9,v=1", Variant::Hhw);
    check_records(&served, mode.clone(), ShapeChoice::Rounds(8), &data, 4000).await;
    let client = served
        .client(&served.url)
        .mode(mode)
        .shape(ShapeChoice::Rounds(9))
        .connect()
        .await;
    let refusal = client.unwrap().get_index(0).await.unwrap_err();
    assert_eq!(
        refusal.to_string(),
        "a retrieval takes 1 to 8 rounds, not 9"
    );
}
