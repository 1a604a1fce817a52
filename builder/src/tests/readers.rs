//! Text that could be misread is refused, and the advice of each refusal gives the right entries.

use cbpir_store::Draft;

use super::*;
use crate::{
    job::{JobGuard, Purpose},
    keyed_source::KeyedSource,
};

/// What one flag of the command line does.
type Flag = fn(&mut TextInput, &mut BuildOptions);

const NAMES: Flag = |text, _| (text.key, text.value) = (Some("k".into()), Some("v".into()));
const NUMBERS: Flag = |text, _| (text.key, text.value) = (Some("1".into()), Some("2".into()));
const LINES: Flag = |text, _| text.format = Some(Format::Lines);
const HOSTS: Flag = |text, _| text.format = Some(Format::Hosts);
const HEADER: Flag = |text, _| text.header = Some(true);
const NO_HEADER: Flag = |text, _| text.header = Some(false);
const COLONS: Flag = |text, _| text.delimiter = Some(b':');
const NO_QUOTING: Flag = |text, _| text.no_quoting = true;
const HASH: Flag = |text, _| text.comments.push("#".into());
const SLASHES: Flag = |text, _| text.comments.push("//".into());
const SEMICOLON: Flag = |text, _| text.comments.push(";".into());
const AS_IS: Flag = |text, _| text.as_is = true;
const SKIP: Flag = |_, options| options.skip_bad_rows = true;

/// Reads text as a build would, and stops before the sort.
struct Reading {
    bench: Bench,
    draft: Draft,
}

impl Reading {
    async fn new() -> Self {
        let bench = Bench::new().await;
        let draft = Draft::begin(&bench.store, || {}).await.unwrap();
        Self { bench, draft }
    }

    /// The entries as `key=value`, in the order of the input.
    fn read(&self, bytes: &[u8], flags: &[Flag]) -> Result<Vec<String>> {
        let file = InputFile::Path(self.bench.write("t", bytes));
        let mut text = TextInput {
            file,
            ..TextInput::default()
        };
        let mut options = BuildOptions::default();
        flags.iter().for_each(|flag| flag(&mut text, &mut options));
        let JobGuard(job) =
            &JobGuard::start(&self.draft, &options, Purpose::Build, Box::new(|_| {}))?;
        let mut entries = Vec::new();
        text.read(job, &mut |entry| {
            let value = str::from_utf8(entry.payload).unwrap();
            entries.push(format!("{}={value}", entry.key));
            Ok(())
        })?;
        Ok(entries)
    }

    #[track_caller]
    fn gives(&self, bytes: impl AsRef<[u8]>, flags: &[Flag], entries: &[&str]) {
        assert_eq!(self.read(bytes.as_ref(), flags).unwrap(), entries);
    }

    /// Skipping rows must be no way around the refusal, and so must not be advised.
    #[track_caller]
    fn refuses(&self, bytes: impl AsRef<[u8]>, flags: &[Flag], parts: &[&str]) -> String {
        let error = self.read(bytes.as_ref(), flags).unwrap_err();
        let message = error.to_string();
        assert!(error.is_usage() && !message.contains("--skip"), "{message}");
        assert_says(&message, parts);
        let skipping = self.read(bytes.as_ref(), &[flags, &[SKIP]].concat());
        assert_says(skipping.unwrap_err(), parts);
        message
    }
}

#[tokio::test]
async fn text_that_is_not_utf8_is_refused_until_its_encoding_is_named() {
    let reading = Reading::new().await;
    let unmarked: Vec<_> = "k,v\né,1\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let cases: [(&[u8], &str, Flag, &[&str]); 3] = [
        (
            b"k,v\nx,0\n\xc0\xee\xcb\xc4,1\n",
            "line 3",
            |text, _| text.encoding = Some("gbk".into()),
            &["x=0", "李四=1"],
        ),
        (
            b"k,v\r\nx,\xe9t\xe9\r\ny,\xc9\xae\r\n",
            "line 2",
            |text, _| text.encoding = Some("latin1".into()),
            &["x=été", "y=É®"],
        ),
        (
            &unmarked,
            "line 1",
            |text, _| text.encoding = Some("utf-16le".into()),
            &["é=1"],
        ),
    ];
    for (bytes, line, encoding, entries) in cases {
        reading.refuses(bytes, &[NAMES], &[line, "--encoding"]);
        reading.gives(bytes, &[NAMES, encoding], entries);
        reading.gives("\u{feff}k,v\né,1", &[NAMES, encoding], &["é=1"]);
    }
}

#[tokio::test]
async fn no_byte_is_replaced_and_a_real_replacement_character_is_kept() {
    let reading = Reading::new().await;
    reading.gives("a\u{fffd}\n", &[LINES], &["a\u{fffd}="]);
    reading.refuses(
        b"\xff\xfea\0\n\0\0\xd8b\0",
        &[LINES],
        &["line 2", "not UTF-16LE"],
    );
    let late = ["€€€\n".repeat(500).as_bytes(), b"\xe2\x82"].concat();
    reading.refuses(late, &[LINES], &["line 501", "not UTF-8"]);
}

#[tokio::test]
async fn all_that_is_not_text_gets_one_message() {
    let reading = Reading::new().await;
    let files: [&[u8]; 4] = [
        b"PAR1\x15\x04\x15\x20\0",
        b"SQLite format 3\0\x10\0\x01\x01",
        b"PK\x03\x04\x14\0\0\0",
        b"\xfd7zXZ\0\0\x04",
    ];
    for bytes in files {
        let message = reading.refuses(bytes, &[NAMES], &["not text", "CSV", "pipe"]);
        assert!(!message.contains("encoding"), "{message}");
    }
}

#[tokio::test]
async fn column_numbers_alone_do_not_decide_on_a_header() {
    let reading = Reading::new().await;
    let rows = "x,7\ny,8\n";
    reading.refuses(rows, &[NUMBERS], &["line 1", "--no-header", "--header"]);
    reading.gives(rows, &[NUMBERS, NO_HEADER], &["x=7", "y=8"]);
    reading.gives(rows, &[NUMBERS, HEADER], &["y=8"]);
}

#[tokio::test]
async fn without_a_header_an_unclear_delimiter_or_width_is_refused() {
    let reading = Reading::new().await;
    let flags = [NUMBERS, NO_HEADER, COLONS];
    reading.refuses("x:1\ny:2\n", &flags[..2], &["--delimiter ':'"]);
    reading.refuses(
        "x:1:2\ny:3\n",
        &flags,
        &["line 2", "line 1 has 3", "has 2", "in quotes"],
    );
    reading.refuses("x:1\ny:2:3\n", &flags, &["line 2", "line 1 has 2", "has 3"]);
    reading.gives("x:1\ny:\"2:3\"\n", &flags, &["x=1", "y=2:3"]);
}

#[tokio::test]
async fn a_quoted_cell_whose_lines_look_like_rows_is_refused() {
    let reading = Reading::new().await;
    for delimiter in ["\t", ",", ";"] {
        let rows = "k|v\nx|\"1\ny|2\"\n".replace('|', delimiter);
        reading.refuses(&rows, &[NAMES], &["line 2", "--no-quoting", "--as-is"]);
        reading.gives(&rows, &[NAMES, NO_QUOTING], &["x=\"1", "y=2\""]);
        reading.gives(&rows, &[NAMES, AS_IS], &[&format!("x=1\ny{delimiter}2")]);
    }
    reading.gives(
        "k,v\nx,\"Main St\nTroy, NY\"\n",
        &[NAMES],
        &["x=Main St\nTroy, NY"],
    );
    reading.gives("k\tv\tw\nx\t\"1\n2\"\t3\n", &[NAMES], &["x=1\n2"]);
}

#[tokio::test]
async fn backslash_escapes_are_named_and_other_backslashes_are_text() {
    let reading = Reading::new().await;
    for rows in [
        "k,v\nw,0\nx,\"a \\\"b\\\" c\"\ny,1\n",
        "k,v\nx,\"12\\\"\"\n",
        "k,v\nw,0\nx,a\\,b\ny,1\n",
        "k\tv\nx\ta\\\nb\ny\t1\n",
        "k\tv\tw\nx\ta\\\r\nb\tc\n",
    ] {
        let message = reading.refuses(rows, &[NAMES], &["backslash"]);
        assert!(!message.contains("--no-quoting"), "{message}");
    }
    reading.gives("k,v\nx,C:\\\ny,\"D:\\\"\n", &[NAMES], &["x=C:\\", "y=D:\\"]);
}

#[tokio::test]
async fn rows_that_an_export_adds_do_not_become_entries() {
    let reading = Reading::new().await;
    reading.gives("k,v\nx,1\n\u{feff}k, v\nk,2\n", &[NAMES], &["x=1", "k=2"]);
    let key_only: Flag = |text, _| text.value = Some("k".into());
    reading.gives("k\nk\n", &[NAMES, key_only], &["k=k"]);
    reading.refuses(
        "k,v\n--,---\nx,1\n(1 row)\n",
        &[NAMES],
        &["line 2", "underlines"],
    );
    reading.refuses("k,v\nx,1\nTotal,1\n", &[NAMES], &["line 3", "totals"]);
    reading.gives("k,v\nTotal,1\nx,1\n", &[NAMES], &["Total=1", "x=1"]);
    reading.gives("k,v\n-,-\nTotal,1\n", &[NAMES, AS_IS], &["-=-", "Total=1"]);
}

#[tokio::test]
async fn skipping_is_advised_and_allowed_only_while_under_half_the_rows_are_bad() {
    let reading = Reading::new().await;
    reading.refuses(
        "k,v\nx,1\n,2\n",
        &[NAMES],
        &["line 3", "1 of 2 rows are bad"],
    );
    for good in [2, 1200] {
        let rows = format!("k,v\n,0\n{}", "x,1\n".repeat(good));
        let error = reading.read(rows.as_bytes(), &[NAMES]).unwrap_err();
        assert_says(error, &["line 2", "--skip-bad-rows"]);
        reading.gives(rows, &[NAMES, SKIP], &vec!["x=1"; good]);
    }
}

#[tokio::test]
async fn comments_are_refused_until_their_mark_is_named() {
    let reading = Reading::new().await;
    let cases: [(&str, &[Flag], &str, Flag, &str); 11] = [
        ("#\n# feed\nx#y\n", &[LINES], "#", HASH, "x#y="),
        ("x\t# why\n", &[LINES], "#", HASH, "x="),
        ("// feed\nhttp://x\n", &[LINES], "//", SLASHES, "http://x="),
        ("; feed\nx ; 7\n", &[LINES], ";", SEMICOLON, "x="),
        ("k,v\nx,1 # 2\n#end\n", &[NAMES], "#", HASH, "x=1 # 2"),
        ("k,v\nx,1\n# y,2\n", &[NAMES], "#", HASH, "x=1"),
        ("k,v\nx,1\n#10.0.0.1,2\n", &[NAMES], "#", HASH, "x=1"),
        ("# a, \"b\"\nk,v\nx,1\n", &[NAMES], "#", HASH, "x=1"),
        ("# a, b\nx,1\n", &[NUMBERS, NO_HEADER], "#", HASH, "x=1"),
        (
            "#feed\nx,1\n",
            &[|text, _| text.key = Some("1".into()), NO_HEADER],
            "#",
            HASH,
            r#"x={"1":"x","2":"1"}"#,
        ),
        (
            "{\"k\":\"x\",\"v\":1}\n// end\n",
            &[NAMES],
            "//",
            SLASHES,
            "x=1",
        ),
    ];
    for (rows, flags, mark, comment, entry) in cases {
        reading.refuses(rows, flags, &[&format!("--comment '{mark}'")]);
        reading.gives(rows, &[flags, &[comment]].concat(), &[entry]);
    }
    let flags = [NUMBERS, HEADER];
    reading.refuses("# k,v\nx,1\ny,2\nz,3\n", &flags, &["line 1", "--as-is"]);
    reading.refuses("k;v\n;1\n", &[NAMES, SEMICOLON], &["is the delimiter"]);
}

#[tokio::test]
async fn keys_that_only_resemble_a_sign_need_no_flag() {
    let reading = Reading::new().await;
    reading.gives(
        "#00ff00\n# x\n<html>\n",
        &[LINES],
        &["#00ff00=", "# x=", "<html>="],
    );
    reading.gives("10.0.0.1\t5\n", &[LINES], &["10.0.0.1\t5="]);
    let rows = "# of,k,v\n#,#2nd,1\n#0,1E5,2\n3,'tis,3\n";
    reading.gives(rows, &[NAMES], &["#2nd=1", "1E5=2", "'tis=3"]);
}

#[tokio::test]
async fn a_list_that_is_something_else_is_refused_unless_taken_as_it_is() {
    let reading = Reading::new().await;
    for (first, what) in [
        ("<!doctype HTML>", "web page"),
        ("version https://git-lfs.github.com/spec/v1", "Git LFS"),
        ("```", "fence"),
        ("! Title", "filter rules"),
        ("||x.test^", "filter rules"),
        ("[", "jq -r"),
        ("[\"x\"]", "JSON"),
        ("::1 x.test", "--format hosts"),
        ("1,5E+12", "spreadsheet"),
    ] {
        let rows = format!("\n{first}\n");
        reading.refuses(&rows, &[LINES], &["line 2", what, "--as-is"]);
        reading.gives(&rows, &[LINES, AS_IS], &[&format!("{first}=")]);
    }
}

#[tokio::test]
async fn any_key_of_a_table_that_a_spreadsheet_changed_is_refused() {
    let reading = Reading::new().await;
    for key in ["9.78031E+12", "1E+11", "'-5", "=\"007\"", "#NAME?"] {
        let rows = format!("k,v\nx,{key}\ny,1\n{key},2\n");
        reading.refuses(
            &rows,
            &[NAMES],
            &["line 4", "a spreadsheet changed this key"],
        );
        reading.gives(
            &rows,
            &[NAMES, AS_IS],
            &[&format!("x={key}"), "y=1", &format!("{key}=2")],
        );
    }
}

#[tokio::test]
async fn every_name_on_a_live_line_of_a_hosts_file_is_a_key() {
    let reading = Reading::new().await;
    let rows = "# hosts\n0.0.0.0 x\ty#z\n#0.0.0.0 off\n fe80::1%lo0  w # v\n";
    reading.gives(rows, &[HOSTS], &["x=0.0.0.0", "y=0.0.0.0", "w=fe80::1%lo0"]);
    reading.refuses("x y\n0.0.0.0\n", &[HOSTS], &["line 1", "not an IP address"]);
}

#[tokio::test]
async fn rows_inside_one_json_object_are_refused_with_a_jq_command() {
    let reading = Reading::new().await;
    let rows = r#"[{"k":"x","v":1}]"#;
    reading.refuses(
        format!(r#"{{"rows":{rows}}}"#),
        &[NAMES],
        &["\"rows\"", "jq -c '.rows[]' /"],
    );
    let deep = format!(
        "{{\n\"pad\":\"{}\",\n\"a\":{{\"it's\":{rows}}}}}",
        "-".repeat(2000)
    );
    reading.refuses(deep, &[NAMES], &[r#"jq -c '.a."it'\''s"[]'"#]);
    let parent = format!("{{\"k\":\"all\",\"v\":0,\"rows\":{rows}}}\n");
    reading.refuses(&parent, &[NAMES], &["jq", "--as-is"]);
    reading.gives(&parent, &[NAMES, AS_IS], &["all=0"]);
    reading.gives(parent.repeat(2), &[NAMES], &["all=0", "all=0"]);
}

#[tokio::test]
async fn a_json_pointer_names_a_nested_key_or_value() {
    let reading = Reading::new().await;
    let pointers: Flag =
        |text, _| (text.key, text.value) = (Some("/k/a~1b".into()), Some("/v/1".into()));
    let row = r#"{"k": {"a/b": "x"}, "v": [0, {"n": 1.50}]}"#;
    reading.refuses(row, &[NAMES], &["JSON Pointer"]);
    reading.gives(row, &[pointers], &[r#"x={"n":1.50}"#]);
    reading.refuses(
        r#"{"k": {"a/b": 1}, "v": []}"#,
        &[pointers],
        &["there is no \"1\""],
    );
    reading.gives(r#"{"/k/a~1b": "y", "/v/1": 2}"#, &[pointers], &["y=2"]);
}

#[tokio::test]
async fn a_json_array_reads_the_same_wherever_a_read_ends() {
    let reading = Reading::new().await;
    let item = "{\"k\":-1.5e+3,\"v\":[true,\"\\u00e9é\"]}, // c\r\n";
    for shift in 0..item.len() {
        let rows = format!("[{}{}]", " ".repeat(shift), item.repeat(60));
        reading.gives(rows, &[NAMES, SLASHES], &["-1.5e+3=[true,\"éé\"]"; 60]);
    }
}

#[tokio::test]
async fn input_past_a_limit_is_refused_before_the_rest_is_read() {
    let reading = Reading::new().await;
    // The byte at the end is not text, and would be the error if reading got that far.
    let ending_badly = |text: String| [text.as_bytes(), b"\xff"].concat();
    let commas = ending_badly(",".repeat(400_000));
    reading.refuses(commas, &[NAMES], &["line 1", "65536 columns"]);
    let cases: [(&str, &str, &[Flag]); 5] = [
        ("", "\n", &[LINES]),
        ("x\n", "\t# c\n", &[LINES, HASH]),
        ("", "#\n", &[HOSTS]),
        ("k,v\n", ",\r\n", &[NAMES]),
        ("[{\"k\":1,\"v\":2}", "\t\n", &[NAMES]),
    ];
    for (start, blank, flags) in cases {
        let rows = ending_badly(start.to_owned() + &blank.repeat(6000));
        reading.refuses(rows, flags, &["blank lines", "over the limit"]);
    }
}

#[tokio::test]
async fn zstd_with_a_long_window_opens() {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.window_log(28).unwrap();
    std::io::Write::write_all(&mut encoder, b"x\n").unwrap();
    let packed = encoder.finish().unwrap();
    assert!(zstd::decode_all(&packed[..]).is_err());
    Reading::new().await.gives(packed, &[LINES], &["x="]);
}

#[tokio::test]
async fn a_quote_swallows_no_rows_even_if_their_widths_differ() {
    let reading = Reading::new().await;
    for (text, entries) in [
        (
            "k\tv\tw\na\t\"x\t1\nb\t2\nc\t12\"\t3\n",
            &["a=\"x", "b=2", "c=12\""][..],
        ),
        ("k\tv\na\t\"x\nb\t1\t\nc\t12\"\n", &["a=\"x", "c=12\""]),
        ("k\tv\na\t\"x\n# why\nc\t12\"\n", &["a=\"x", "c=12\""]),
    ] {
        reading.refuses(text, &[NAMES, HASH], &["--no-quoting"]);
        // A blank cell past the last column, in one row alone, makes a bad row.
        reading.gives(text, &[NAMES, HASH, NO_QUOTING, SKIP], entries);
    }
    reading.gives(
        "k,v\na,\"[\n1,\n2,\n3\n]\"\n",
        &[NAMES],
        &["a=[\n1,\n2,\n3\n]"],
    );
}

#[tokio::test]
async fn no_other_encoding_is_advised_for_a_file_that_has_shown_its_own() {
    let reading = Reading::new().await;
    for bytes in [
        &b"k,v\nCaf\xc3\xa9,1\nb,x\xe9\n"[..],
        b"k,v\nCaf\xc3\xa9,1\nb,\xc3",
        b"\xef\xbb\xbfk,v\nR\xe9,1\n",
    ] {
        assert!(
            !reading
                .refuses(bytes, &[NAMES], &["mend it"])
                .contains("--encoding")
        );
    }
}

#[tokio::test]
async fn a_second_header_in_another_case_is_skipped_and_in_another_order_is_refused() {
    let reading = Reading::new().await;
    reading.gives("k,v\na,1\nK,V\nb,2\n", &[NAMES], &["a=1", "b=2"]);
    reading.refuses(
        "k,v\na,1\nv,k\n2,b\n",
        &[NAMES],
        &["another order", "--as-is"],
    );
}

#[tokio::test]
async fn a_comment_needs_no_space_and_an_unseen_mark_hides_no_bad_key() {
    let reading = Reading::new().await;
    reading.refuses("#Title: feed\na\n", &[LINES], &["--comment '#'"]);
    reading.refuses("k,v\n\u{202a}4.47701E+11,1\n", &[NAMES], &["--as-is"]);
    reading.gives(
        "k,v\na,1\nb,2\n\u{200b},3\n",
        &[NAMES, SKIP],
        &["a=1", "b=2"],
    );
}
