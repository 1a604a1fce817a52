//! Keys, duplicates and bad rows.

use proptest::{collection::vec, prelude::*, strategy::ValueTree, test_runner::TestRunner};

use super::{saved_forms::gzip, *};

fn hash_counts(table: &mut TextInput) {
    (table.header, table.delimiter) = (Some(false), Some(b':'));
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
async fn the_same_key_with_the_same_value_is_one_entry() {
    let bench = Bench::new().await;
    let input = table(&bench, "a:1\nb:2\na :1\n", hash_counts);
    let summary = bench.build(input, &BuildOptions::default()).await.unwrap();
    assert_eq!(summary.entries, 2);
    assert_eq!(bench.get("a").await.unwrap(), b"1");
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
    let named = InputFile::Path(bench.write("t.JSONL", "// exported\n{\"id\": 1}\n"));
    let input = table(&bench, "", |table| table.file = named);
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
    // Members of gzip follow one another, so one small piece can stand for much text.
    let piece = gzip(&"x".repeat(64 << 10));
    let input = table(
        &bench,
        [gzip("id,v\n1,\""), piece.repeat(1100)].concat(),
        |_| {},
    );
    let error = bench
        .build(input, &BuildOptions::default())
        .await
        .unwrap_err();
    assert_says(error, &["line 2", "64 MiB", "never closed"]);
}

#[tokio::test]
async fn a_list_gives_each_line_an_empty_value() {
    let bench = Bench::new().await;
    let list = |table: &mut TextInput| (table.format, table.key) = (Some(Format::Lines), None);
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
    let set = |table: &mut TextInput| (table.no_quoting, table.value) = (true, Some("name".into()));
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
    let (csv, json) = ("id,v,w\n1,a,\n2,b,\n", "{\"id\":1}\n{\"id\":2}\n");
    let array = "[{\"id\":1},\n{\"id\":2},\n";
    let cases = [
        (
            csv,
            "2 rows in all\n",
            "line 4: the table has 3 columns, but this row has 1",
        ),
        (csv, " ,\"a\r\nb\",\r\n", "line 4: the key is missing"),
        (
            csv,
            "3,1,50,\n",
            "line 4: the table has 3 columns, but this row has 4",
        ),
        (
            csv,
            "\r\r3,b,c,d\r",
            "line 6: the table has 3 columns, but this row has 4",
        ),
        (csv, "3,\"b\"c,\n", "line 4: text follows a closing quote"),
        (
            json,
            "{\"id\":NaN}",
            "line 3: it is not a JSON object: expected value at \"NaN}\"",
        ),
        (json, "{\"id\":3\n", "line 3: it is not a JSON object"),
        (
            json,
            "{\"ids\":3}",
            "line 3: there is no field \"id\"; the object has \"ids\"",
        ),
        (
            json,
            "{\"id\":3,\"id\":4}",
            "line 3: the name \"id\" appears twice",
        ),
        (array, "{\"id\":null}]", "line 3: the key is \"null\""),
        (array, "\n7]", "line 4: it is not a JSON object"),
    ];
    for (good, bad, message) in cases {
        let input = table(&bench, [good, bad].concat(), |_| {});
        let error = bench
            .build(input.clone(), &BuildOptions::default())
            .await
            .unwrap_err();
        assert_says(error, &[&format!("/t {message}"), "--skip-bad-rows"]);
        let summary = bench
            .build(input, &options(|options| options.skip_bad_rows = true))
            .await
            .unwrap();
        assert_eq!((summary.entries, summary.skipped), (2, 1));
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
        (b"id,v\n,a\n", "id", "line 2: the key is missing"),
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
        (
            b"[{\"id\":1},\n{\"id\":NaN}]",
            "id",
            "line 2: it is not a JSON",
        ),
        (&packed[..packed.len() - 3], "id", "cannot read it"),
    ];
    for (rows, key, message) in cases {
        let input = table(&bench, rows, |table| {
            (table.key, table.header) =
                (Some(key.into()), key.parse::<u8>().is_ok().then_some(true))
        });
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
