//! Keys, duplicates and bad rows.

use proptest::{collection::vec, prelude::*, strategy::ValueTree, test_runner::TestRunner};

use super::*;

fn hash_counts(table: &mut Table) {
    (table.header, table.delimiter) = (false, Some(b':'));
    (table.key, table.value) = (Some("1".into()), Some("2".into()));
}

#[tokio::test]
async fn every_key_of_many_runs_resolves_with_little_padding() {
    let bench = Bench::new().await;
    let key = |row: u32| Hash::of(&row.to_le_bytes()).to_string();
    let rows: String = (0..5000)
        .map(|row| format!("{}:{row}\r\n", key(row).to_uppercase()))
        .collect();
    let options = options(|options| (options.ignore_case, options.block_slots) = (true, Some(5)));
    let summary = bench
        .build(table(&bench, rows, hash_counts), &options)
        .await
        .unwrap();
    assert_eq!(summary.entries, 5000);
    assert!(summary.padding_bytes < summary.layout.bytes() / 20);
    for row in (0..5000).step_by(97) {
        assert_eq!(
            bench.get(&key(row)).await.unwrap(),
            row.to_string().as_bytes()
        );
    }
    assert_eq!(bench.get(&key(5000)).await, None);
}

#[tokio::test]
async fn duplicates_name_both_lines_or_follow_the_policy_across_runs() {
    let bench = Bench::new().await;
    let filler: String = (0..900).map(|row| format!("{row}:x\n")).collect();
    let input = table(
        &bench,
        format!("b:\"one\nline\"\n a:1\na:2\n{filler}a :3\nb:4\n"),
        hash_counts,
    );
    let policy = |duplicates| options(|options| options.duplicates = duplicates);
    let error = bench
        .build(input.clone(), &policy(Duplicates::Error))
        .await
        .unwrap_err();
    assert_says(
        error,
        &[
            "t line 4: key \"a\" is also on line 3 (3 repeats in all)",
            "--duplicates",
        ],
    );
    for (duplicates, a, single) in [
        (Duplicates::First, "1", "x"),
        (Duplicates::Last, "3", "x"),
        (Duplicates::All, r#"["1","2","3"]"#, r#"["x"]"#),
    ] {
        let summary = bench
            .build(input.clone(), &policy(duplicates))
            .await
            .unwrap();
        assert_eq!(summary.entries, 902);
        assert_eq!(bench.get("a").await.unwrap(), a.as_bytes());
        assert_eq!(bench.get("7").await.unwrap(), single.as_bytes());
    }
    let limited = BuildOptions {
        max_value_size: Some(15),
        ..policy(Duplicates::All)
    };
    assert_says(
        bench.build(input, &limited).await.unwrap_err(),
        &["line 906", "\"b\" add up"],
    );
}

#[tokio::test]
async fn json_numbers_are_untouched() {
    let bench = Bench::new().await;
    let rows = r#"{"id": 1.50, "v": [1e5, -0, 123456789012345678901234567890, "a b"]}"#;
    let input = table(&bench, rows, |table| table.value = Some("V".into()));
    bench.build(input, &BuildOptions::default()).await.unwrap();
    let value = r#"[1e5,-0,123456789012345678901234567890,"a b"]"#;
    assert_eq!(bench.get("1.50").await.unwrap(), value.as_bytes());
}

#[tokio::test]
async fn a_comment_in_a_file_named_as_json_is_bad_json() {
    let bench = Bench::new().await;
    let named = Source::File(bench.write("t.JSONL", "// exported\n{\"id\": 1}\n"));
    let input = table(&bench, "", |table| table.source = named);
    assert_says(
        bench
            .build(input, &BuildOptions::default())
            .await
            .unwrap_err(),
        &["line 1: it is not a JSON"],
    );
}

#[tokio::test]
async fn a_space_that_starts_only_some_cells_is_kept() {
    let bench = Bench::new().await;
    let input = table(&bench, "id, v\n1, a\n2,b\n", |table| {
        table.value = Some("v".into())
    });
    bench.build(input, &BuildOptions::default()).await.unwrap();
    assert_eq!(bench.get("1").await.unwrap(), b" a");
}

#[tokio::test]
async fn an_open_quote_in_a_large_file_is_refused_at_the_limit_for_a_row() {
    let bench = Bench::new().await;
    let input = table(&bench, "id,v\n1,\"", |_| {});
    fs::File::options()
        .write(true)
        .open(bench.path("t"))
        .unwrap()
        .set_len(90 << 20)
        .unwrap();
    let error = bench
        .build(input, &BuildOptions::default())
        .await
        .unwrap_err();
    assert_says(error, &["line 2", "64 MiB", "never closed"]);
}

#[tokio::test]
async fn a_list_gives_each_line_an_empty_value() {
    let bench = Bench::new().await;
    let list = |table: &mut Table| (table.format, table.key) = (Some(Format::Lines), None);
    let summary = bench
        .build(
            table(&bench, "\"a, b\r\n\n c \r{\"d\"", list),
            &BuildOptions::default(),
        )
        .await;
    assert_eq!(summary.unwrap().entries, 3);
    for key in ["\"a, b", "c", "{\"d\""] {
        assert_eq!(bench.get(key).await, Some(vec![]));
    }
}

#[tokio::test]
async fn quoting_and_encoding_can_be_set() {
    let bench = Bench::new().await;
    let rows = encoding_rs::WINDOWS_1251
        .encode("id\tname\n1\t\"Слон\" Москва\n")
        .0;
    let set = |table: &mut Table| (table.quoting, table.value) = (false, Some("name".into()));
    let error = bench
        .build(table(&bench, &rows, set), &BuildOptions::default())
        .await
        .unwrap_err();
    assert_says(error, &["line 2", "--encoding"]);
    let input = table(&bench, &rows, |table| {
        set(table);
        table.encoding = Some("cp1251".into());
    });
    bench.build(input, &BuildOptions::default()).await.unwrap();
    assert_eq!(bench.get("1").await.unwrap(), "\"Слон\" Москва".as_bytes());
}

#[tokio::test]
async fn a_bad_row_is_named_by_line_or_counted_and_skipped() {
    let bench = Bench::new().await;
    let cases: [(&[u8], &str); 14] = [
        (
            b"id,v\n1,a\n1 row in all\n",
            "line 3: the table has 2 columns, but this row has 1",
        ),
        (
            b"{\"id\":1}\n{\"id\":NaN}\n",
            "line 2: it is not a JSON object: expected value at \"NaN}\"",
        ),
        (
            b"id,v\r\n1,\"a\r\nb\"\r\n,c\r\n",
            "line 4: the key is missing",
        ),
        (
            b"id,v,note\n1,2,\n2,1,50,\n",
            "line 3: the table has 3 columns, but this row has 4",
        ),
        (
            b"id,v\r1,a\r\r2,b,c\r",
            "line 4: the table has 2 columns, but this row has 3",
        ),
        (
            b"id,v\n1,a\n2,\"b\"c\n",
            "line 3: text follows a closing quote",
        ),
        (
            b"id,v\n1,\xc3\xa9\n2,\xe9\n",
            "line 3: it has a NUL, or bytes that are not UTF-8",
        ),
        (
            b"id,v\n1,\xe9t\xe9\n2,\xc3\xa9\n",
            "line 3: it has a NUL, or bytes that are not windows-1252",
        ),
        // Were this key not read as quoted, its two lines would be two rows.
        (
            b"id,v\n1,\xe9t\xe9\n\"\x81\n2\",b\n",
            "line 3: it has a NUL, or bytes that are not windows-1252",
        ),
        (
            b"{\"id\":1}\n{\"id\":2\n",
            "line 2: it is not a JSON object",
        ),
        (
            b"{\"id\":1}\n{\"ids\":2}\n",
            "line 2: there is no field \"id\"; the object has \"ids\"",
        ),
        (
            b"{\"id\":1}\n{\"id\":2,\"id\":3}\n",
            "line 2: the name \"id\" appears twice",
        ),
        (
            b"[{\"id\":1},\n{\"id\":null}]",
            "line 2: the key is \"null\"",
        ),
        (b"[{\"id\":1},\n\n7]", "line 3: it is not a JSON object"),
    ];
    for (rows, message) in cases {
        let input = table(&bench, rows, |_| {});
        let error = bench
            .build(input.clone(), &BuildOptions::default())
            .await
            .unwrap_err();
        assert_says(error, &[&format!("/t {message}"), "--skip-bad-rows"]);
        let summary = bench
            .build(input, &options(|options| options.skip_bad_rows = true))
            .await
            .unwrap();
        assert_eq!((summary.entries, summary.skipped), (1, 1));
        assert_says(summary.notes.concat(), &[message]);
    }
}

#[tokio::test]
async fn what_is_ambiguous_or_could_hide_rows_is_never_skipped() {
    let bench = Bench::new().await;
    let packed = zstd::encode_all(&b"id,v\n1,a\n2,b\n"[..], 1).unwrap();
    let cases: [(&[u8], &str, &str); 13] = [
        (
            b"id,v\n1,a\n2,\"b\n3,c\n",
            "id",
            "line 3: a quote is never closed",
        ),
        (
            b"id,v\n1,\"a\n2,b\n3,\"c\"\n",
            "id",
            "line 2: a quote is never closed",
        ),
        (
            b"key,v\n1,id\n",
            "id",
            "line 1: there is no column \"id\"; the row has \"key\", \"v\"",
        ),
        (b"id,v\n1,a\n", "3", "there is no column \"3\""),
        (b"id,v,v\n1,a,b\n", "id", "two columns are named \"v\""),
        (
            b"a;b,c\n1;2,5\n",
            "1",
            "could be the delimiter; pass --delimiter",
        ),
        (b"id,v\n", "id", "no entries"),
        (b"id,v\n,a\n", "id", "no entries; skipped as bad"),
        (b"\xef\xbb\xbf\r\n", "id", "it is empty"),
        (
            b"[{\"id\":1},\n{\"id\":2}\n",
            "id",
            "the array is never closed",
        ),
        (
            b"[{\"id\":1}\n{\"id\":2}]",
            "id",
            "line 2: a comma is missing",
        ),
        (b"PK\x03\x04", "id", "save it as CSV"),
        (&packed[..packed.len() - 3], "id", "cannot read it"),
    ];
    for (rows, key, message) in cases {
        let input = table(&bench, rows, |table| table.key = Some(key.into()));
        let error = bench
            .build(input, &options(|options| options.skip_bad_rows = true))
            .await
            .unwrap_err();
        assert_says(error, &["/t", message]);
    }
}

#[tokio::test]
async fn a_mutated_table_builds_a_sound_snapshot_or_blames_the_input() {
    let bench = Bench::new().await;
    let edits = vec(
        (
            any::<prop::sample::Index>(),
            prop::sample::select(b"\"\\,;\t\r\n\0{}[] \xe9\xff".to_vec()),
        ),
        1..4,
    );
    let mut runner = TestRunner::deterministic();
    let options =
        options(|options| (options.skip_bad_rows, options.duplicates) = (true, Duplicates::All));
    for sample in [
        "sep=,\nT\nid,é\n1,\"a\n\"\"\"\n2,b",
        r#"[{"id":"é\u00e9","v":[1,{}]},{"id":2}]"#,
        "{\"id\":1}\n{\"id\":\"\\\"\"}",
    ] {
        for _ in 0..60 {
            let mut bytes = sample.as_bytes().to_vec();
            for (at, byte) in edits.new_tree(&mut runner).unwrap().current() {
                *at.get_mut(&mut bytes) = byte;
            }
            if let Err(error) = bench.build(table(&bench, &bytes, |_| {}), &options).await {
                assert!(
                    error.is_usage() && !error.to_string().contains(char::is_control),
                    "{error}"
                );
            }
        }
    }
}
