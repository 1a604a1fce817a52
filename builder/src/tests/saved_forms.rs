//! A table gives one snapshot, however it was saved.

use std::io::Write;

use super::*;

const HEADER: &str = "id,name,note\n";
const ROWS: &str = "007,\"Zoë, née Œ\",1e5\nA-17,\"two\nlines\",\"a \"\"quote\"\"\"\ncafé,5 €,\n";

/// The odd rows come last, past what detection sees.
fn clean() -> String {
    let filler: String = (0..150)
        .map(|row| format!("k{row},plain,{row}\n"))
        .collect();
    [HEADER, &filler, ROWS].concat()
}

fn with_delimiter(delimiter: &str) -> String {
    clean()
        .replace(',', delimiter)
        .replace(&format!("Zoë{delimiter}"), "Zoë,")
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

pub(super) fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

/// The rows as JSON objects, with every letter past ASCII escaped.
fn objects() -> Vec<String> {
    let filler =
        (0..150).map(|row| format!(r#"{{"id": "k{row}", "name": "plain", "note": "{row}"}}"#));
    let odd = [
        r#"{"id": "007", "name": "Zo\u00eb, n\u00e9e \u0152", "note": "1e5"}"#,
        r#"{"id": "A-17", "name": "two\nlines", "note": "a \"quote\""}"#,
        r#"{"id": "caf\u00e9", "name": "5 \u20ac", "note": ""}"#,
    ];
    filler.chain(odd.map(String::from)).collect()
}

/// Compares the snapshots of the clean table and of `saved`, with its columns picked each way.
async fn assert_same(saved: &[u8], picks: &[(&str, Option<&str>)]) {
    let bench = Bench::new().await;
    for &(key, value) in picks {
        let mut snapshots = Vec::new();
        for bytes in [clean().as_bytes(), saved] {
            let input = table(&bench, bytes, |table| {
                (table.key, table.value) = (Some(key.into()), value.map(Into::into));
                table.header = (key == "1").then_some(true);
            });
            snapshots.push(
                bench
                    .build(input, &BuildOptions::default())
                    .await
                    .unwrap()
                    .snapshot,
            );
        }
        assert_eq!(snapshots[0], snapshots[1], "with key {key}");
    }
}

macro_rules! same_snapshot {
    ($picks:expr; $($name:ident: $saved:expr,)*) => {$(
        #[tokio::test]
        async fn $name() {
            assert_same($saved.as_ref(), $picks).await;
        }
    )*};
}

same_snapshot! {
    &[("id", None), ("1", Some("2"))];
    a_byte_order_mark_is_ignored: format!("\u{feff}{}", clean()),
    utf16_is_read: utf16(&format!("\u{feff}{}", clean()), u16::to_le_bytes),
    big_endian_utf16_is_read: utf16(&format!("\u{feff}{}", clean()), u16::to_be_bytes),
    crlf_is_a_line_break_also_inside_quotes: clean().replace('\n', "\r\n"),
    cr_is_a_line_break_also_inside_quotes: clean().replace('\n', "\r"),
    the_last_line_break_may_be_missing: clean().trim_end(),
    a_final_ctrl_z_is_ignored: clean() + "\u{1a}",
    semicolons_are_detected: with_delimiter(";"),
    a_space_after_every_comma_is_dropped: with_delimiter(", "),
    tabs_are_detected: with_delimiter("\t"),
    bars_are_detected: with_delimiter("|"),
    a_sep_line_names_the_delimiter: format!("sep=^\r\n{}", with_delimiter("^")),
    a_title_is_skipped: format!("Customers\n{}", clean()),
    a_padded_title_and_a_date_are_skipped: format!("id,,\nExported,2024-05-01,\n,,\n{}", clean()),
    a_title_with_another_delimiter_is_skipped: format!("Customers, May\n\n{}", with_delimiter(";")),
    a_repeated_header_is_skipped: clean().replace(ROWS, &[HEADER, ROWS].concat()),
    empty_rows_are_skipped: format!("\n{}\n,,\n \n", clean().replace("\nk7,", "\n\n,,\nk7,")),
    a_long_run_of_empty_lines_is_not_an_empty_file: "\n".repeat(3000) + &clean(),
    spaces_around_header_names_are_dropped: clean().replace(HEADER, " id ,\"name \", note\n"),
    empty_columns_at_the_end_are_dropped: clean().replace(HEADER, "id,name,note,,\n").replace("1e5", "1e5,,"),
    empty_cells_at_the_end_may_be_missing: clean().replace("€,", "€"),
    the_order_of_rows_does_not_matter: clean().replace(ROWS, "").replace(HEADER, &[HEADER, ROWS].concat()),
    gzip_is_read_to_its_last_member: [gzip(HEADER), gzip(&clean()[HEADER.len()..])].concat(),
    zstd_is_read: zstd::encode_all(clean().as_bytes(), 1).unwrap(),
}

same_snapshot! {
    &[("id", Some("name"))];
    header_names_may_be_in_another_case: clean().replace(HEADER, "ID,Name,NOTE\n"),
    keys_are_trimmed_and_composed: clean().replace("café", " cafe\u{301}\u{a0}"),
}

same_snapshot! {
    &[("id", None), ("id", Some("name"))];
    json_lines_give_the_same_rows: objects().join("\r\n\r\n"),
    a_json_array_gives_the_same_rows: format!("\u{feff}[{}]", objects().join(",")),
    an_indented_json_array_gives_the_same_rows: format!("[\n{}\n]\n", objects().join(",\n").replace("\", \"", "\",\n  \"")),
    indented_json_objects_give_the_same_rows: objects().join("\n").replace('{', "{\n  "),
}

#[tokio::test]
async fn cells_stay_as_they_were_typed() {
    let bench = Bench::new().await;
    bench
        .build(table(&bench, clean(), |_| {}), &BuildOptions::default())
        .await
        .unwrap();
    for (key, row) in [
        ("007", r#"{"id":"007","name":"Zoë, née Œ","note":"1e5"}"#),
        (
            "A-17",
            r#"{"id":"A-17","name":"two\nlines","note":"a \"quote\""}"#,
        ),
        ("café", r#"{"id":"café","name":"5 €","note":""}"#),
    ] {
        assert_eq!(bench.get(key).await.unwrap(), row.as_bytes());
    }
    assert_eq!(bench.get("7").await, None);
    assert_eq!(bench.get("a-17").await, None);
}
