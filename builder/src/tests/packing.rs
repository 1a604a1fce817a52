//! Records, folders and preparations.

use std::os::unix::{ffi::OsStrExt, fs::symlink, net::UnixListener};

use cbpir_core::format::{decode_key_list, random_record};

use super::*;

fn records(path: PathBuf, record_size: u64) -> Input {
    Input::Records {
        file: InputFile::Path(path),
        record_size,
    }
}

#[tokio::test]
async fn records_of_any_size_come_back_and_a_file_of_them_gives_the_same_snapshot() {
    let bench = Bench::new().await;
    let options = options(|options| options.block_slots = Some(3));
    for (count, record_size) in [(1, 1), (9000, 3), (7, 4080), (4, 4081), (3, 700_001)] {
        let input = Input::Random {
            count,
            record_size,
            seed: 5,
        };
        let summary = bench.build(input, &options).await.unwrap();
        assert_eq!(
            summary.padding_bytes,
            summary.layout.bytes() - count * record_size
        );
        for index in [0, count / 2, count - 1] {
            assert_eq!(
                bench.record(index).await,
                random_record(5, index, record_size)
            );
        }
        let all: Vec<_> = (0..count)
            .flat_map(|index| random_record(5, index, record_size))
            .collect();
        for file in [
            bench.write("r", &all),
            bench.write("r.zst", zstd::encode_all(&all[..], 1).unwrap()),
        ] {
            let again = bench
                .build(records(file, record_size), &options)
                .await
                .unwrap();
            assert_eq!((again.snapshot, again.published), (summary.snapshot, false));
        }
    }
}

#[tokio::test]
async fn an_empty_partial_or_missing_input_is_named() {
    let bench = Bench::new().await;
    fs::create_dir(bench.path("hollow")).unwrap();
    for (input, parts) in [
        (
            records(bench.write("none.bin", ""), 4),
            ["none.bin", "empty"],
        ),
        (
            records(bench.write("cut.bin", [0; 10]), 4),
            ["cut.bin", "only 2 of 4 bytes"],
        ),
        (
            records(bench.path("cut.bin"), 0),
            ["record", "at least one byte"],
        ),
        (
            records(bench.path("lost.bin"), 4),
            ["lost.bin", "No such file"],
        ),
        (
            Input::Folder(bench.path("hollow").into()),
            ["hollow", "no entries"],
        ),
        (
            Input::Folder(bench.path("store").into()),
            ["store", "another folder"],
        ),
    ] {
        let error = bench
            .build(input, &BuildOptions::default())
            .await
            .unwrap_err();
        assert!(error.is_usage());
        assert_says(error, &parts);
    }
}

#[tokio::test]
async fn every_file_of_a_folder_comes_back_and_the_largest_is_named() {
    let bench = Bench::new().await;
    let sizes = [0, 1, 126, 127, 4095, 4097, 10_241, 32_768, 600_000]
        .into_iter()
        .chain(2..60);
    let files: Vec<_> = sizes
        .map(|size| {
            (
                format!("é {}/{size}", size % 3),
                random_record(1, size, size),
            )
        })
        .collect();
    for (name, bytes) in &files {
        bench.write(&format!("in/{name}"), bytes);
    }
    let options = options(|options| options.list_keys = true);
    let summary = bench
        .build(Input::Folder(bench.path("in").into()), &options)
        .await
        .unwrap();
    assert_says(summary.notes.concat(), &["expensive", "é 0/600000"]);
    for (name, bytes) in &files {
        assert_eq!(
            bench.get(&name.replace('é', "e\u{301}")).await.as_ref(),
            Some(bytes)
        );
    }
    assert_eq!(bench.get("é 0").await, None);
    let list = bench.manifest().await.base().key_list.unwrap();
    let mut names: Vec<_> = files.into_iter().map(|file| file.0).collect();
    names.sort();
    let list = bench
        .store
        .read_blob(list.hash, 0..list.bytes)
        .await
        .unwrap();
    assert_eq!(decode_key_list(&list).unwrap(), names);
}

#[tokio::test]
async fn links_are_followed_but_loops_special_files_and_the_store_are_skipped() {
    let bench = Bench::new().await;
    bench.write("d/file", "text");
    for (target, link) in [
        ("d/file", "link"),
        ("d", "alias"),
        (".", "d/again"),
        ("..", "up"),
        ("me", "me"),
        ("gone", "broken"),
    ] {
        symlink(target, bench.path(link)).unwrap();
    }
    let _socket = UnixListener::bind(bench.path("socket")).unwrap();
    let summary = bench
        .build(
            Input::Folder(bench.path("").into()),
            &BuildOptions::default(),
        )
        .await
        .unwrap();
    assert_eq!(summary.entries, 3);
    for key in ["link", "d/file", "alias/file"] {
        assert_eq!(bench.get(key).await.unwrap(), b"text");
    }
    assert_says(
        summary.notes.concat(),
        &[
            "loop of links (3)",
            "nowhere (2)",
            "special file",
            "store itself",
        ],
    );
}

#[tokio::test]
async fn a_file_that_is_too_large_or_badly_named_fails_or_is_skipped() {
    let bench = Bench::new().await;
    bench.write("in/Small", "1");
    bench.write("in/large\u{1b}", "12345");
    let folder = || Input::Folder(bench.path("in").into());
    let mut options = options(|options| options.max_value_size = Some(4));
    assert_says(
        bench.build(folder(), &options).await.unwrap_err(),
        &["in/large\\u{1b}", "5 bytes"],
    );
    options.skip_bad_rows = true;
    // Some file systems refuse such a name.
    let misnamed = fs::write(
        bench.path("in").join(std::ffi::OsStr::from_bytes(b"\xff")),
        "",
    )
    .is_ok();
    let summary = bench.build(folder(), &options).await.unwrap();
    assert_eq!(
        (summary.entries, summary.skipped),
        (1, 1 + u64::from(misnamed))
    );
    bench.write("in/ſmall", "2");
    options.ignore_case = true;
    assert_says(
        bench.build(folder(), &options).await.unwrap_err(),
        &["\"Small\" and \"ſmall\"", "--duplicates"],
    );
}

#[tokio::test]
async fn a_file_that_changes_while_it_is_read_is_an_error() {
    let bench = Bench::new().await;
    let file = bench.path("in/file");
    let (folder, records) = (
        Input::Folder(bench.path("in").into()),
        records(file.clone(), 1 << 19),
    );
    for (input, length) in [
        (folder.clone(), 5),
        (folder, 8 << 20),
        (records.clone(), 5),
        (records, 8 << 20),
    ] {
        // Progress comes with each buffer written, so the file must be longer than one.
        let file = bench.write("in/file", vec![0; 4 << 20]);
        let resize = move |progress: Progress| {
            if progress.stage == Stage::Pack {
                fs::File::options()
                    .write(true)
                    .open(&file)
                    .unwrap()
                    .set_len(length)
                    .unwrap();
            }
        };
        let error = build(&bench.store, input, &BuildOptions::default(), resize)
            .await
            .unwrap_err();
        assert_says(error, &["in/file", "changed"]);
    }
    assert_eq!(published(&bench.store).await, []);
}

#[tokio::test]
async fn a_hint_makes_a_new_snapshot_of_the_same_table_and_is_computed_once() {
    let bench = Bench::new().await;
    let (input, options) = random(1);
    let plain = bench.build(input.clone(), &options).await.unwrap();
    let options = options.fully_prepared();
    let hinted = bench.build(input.clone(), &options).await.unwrap();
    assert_eq!((hinted.table.id, hinted.number), (plain.table.id, 2));
    assert_eq!(
        hinted.table.preparations.len(),
        plain.table.preparations.len() + 1
    );
    let never_prepares = |progress: Progress| assert!(!matches!(progress.stage, Stage::Prepare(_)));
    let again = build(&bench.store, input, &options, never_prepares)
        .await
        .unwrap();
    assert_eq!((again.snapshot, again.published), (hinted.snapshot, false));
}

#[tokio::test]
async fn a_hint_larger_than_the_database_and_256_mib_is_refused_before_any_block_is_written() {
    let bench = Bench::new().await;
    let input = Input::Random {
        count: 2,
        record_size: 100_000,
        seed: 0,
    };
    let error = bench
        .build(input, &BuildOptions::default().fully_prepared())
        .await
        .unwrap_err();
    assert_says(error, &["425.0 MiB", "200.0 KiB", "256.0 MiB"]);
    assert_eq!(bench.files("blobs").len(), 0);
}
