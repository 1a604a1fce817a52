//! The readers of text: CSV, JSON and lists, in any encoding and compressed or not. An input's first
//! bytes choose the options, and the rest is the file.

#![no_main]

use std::io::{Read, Write};

use cbpir_builder::{BuildOptions, Duplicates, Format, Input, InputFile, TextInput, build};
use cbpir_core::format::{Role, SlotPlace};
use cbpir_fuzz::{RUNTIME, new_store, seed};
use libfuzzer_sys::fuzz_target;
use serde_json::value::RawValue;
use tempfile::{NamedTempFile, TempPath};

/// One byte for each of the six lists below, and one for the switches.
type Choices = [u8; 7];

const FORMATS: [Format; 5] = [
    Format::Csv,
    Format::Tsv,
    Format::Json,
    Format::Lines,
    Format::Hosts,
];
const KEYS: [&str; 3] = ["id", "1", "/a/0"];
const VALUES: [&str; 3] = ["v", "2", "/a"];
const HEADERS: [bool; 2] = [true, false];
const DELIMITERS: [u8; 3] = *b",; ";
const ENCODINGS: [&str; 4] = ["latin1", "utf-16le", "shift_jis", "iso-2022-jp"];

fuzz_target!(init: seed("inputs", valid_inputs()), |input: &[u8]| {
    if let Some((&choices, contents)) = input.split_first_chunk() {
        read(choices, contents);
    }
});

/// Gives the number of entries, unless the file is refused.
fn read(choices: Choices, contents: &[u8]) -> Option<usize> {
    let [format, key, value, header, delimiter, encoding, switches] = choices;
    let is_on = |bit: u8| switches >> bit & 1 == 1;
    let marks = [("#", is_on(0)), ("//", is_on(1))].into_iter();
    let file = file_of(contents);
    let input = TextInput {
        file: InputFile::Path(file.to_path_buf()),
        format: pick(format, &FORMATS),
        key: pick(key, &KEYS).map(String::from),
        value: pick(value, &VALUES).map(String::from),
        header: pick(header, &HEADERS),
        delimiter: pick(delimiter, &DELIMITERS),
        encoding: pick(encoding, &ENCODINGS).map(String::from),
        comments: Vec::from_iter(marks.filter(|&(_, on)| on).map(|(mark, _)| mark.into())),
        no_quoting: is_on(2),
        as_is: is_on(3),
    };
    let options = BuildOptions {
        skip_bad_rows: is_on(4),
        ignore_case: is_on(5),
        duplicates: Duplicates::Last,
        slot_size: Some(4096),
        ..BuildOptions::default()
    };
    let gives_rows = input.key.is_some() && input.value.is_none();
    let values = RUNTIME.block_on(values_of(input, &options))?;
    for value in values.iter().filter(|_| gives_rows) {
        let row: &RawValue = serde_json::from_slice(value).expect("a whole row is JSON");
        assert!(row.get().starts_with('{'));
    }
    Some(values.len())
}

/// Builds `input`, and reads all that was stored.
async fn values_of(input: TextInput, options: &BuildOptions) -> Option<Vec<Vec<u8>>> {
    let (_folder, store) = new_store().await;
    let built = build(&store, Input::Text(input), options, |_| {}).await;
    let messages = match &built {
        Ok(summary) => summary.notes.clone(),
        Err(error) => vec![error.to_string()],
    };
    for message in messages {
        assert!(!message.contains(char::is_control), "{message:?}");
    }
    let manifest = store.snapshot(built.ok()?.snapshot).await.unwrap().manifest;
    let mut table = Vec::new();
    for block in manifest.base().block_blobs() {
        table.extend(store.read_whole(block).await.unwrap());
    }
    let mut values = Vec::new();
    for (position, slot) in (0..).zip(table.chunks(manifest.layout().slot_size() as usize)) {
        let entries = SlotPlace::unproven(position)
            .entries(Role::Base, slot)
            .unwrap();
        values.extend(entries.iter().map(|entry| entry.value.unwrap().to_vec()));
    }
    assert_eq!(values.len() as u64, manifest.entries());
    Some(values)
}

/// 0 leaves the option out, and `options` count from 1.
fn pick<T: Copy>(choice: u8, options: &[T]) -> Option<T> {
    let number = usize::from(choice) % (options.len() + 1);
    number.checked_sub(1).map(|index| options[index])
}

fn file_of(contents: &[u8]) -> TempPath {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(contents).unwrap();
    file.into_temp_path()
}

fn valid_inputs() -> Vec<Vec<u8>> {
    let csv = "id,v\r\n1,\"a, \"\"b\"\"\nc\"\r\n2,größe\r\n";
    let utf16 = format!("\u{FEFF}{csv}");
    let utf16 = Vec::from_iter(utf16.encode_utf16().flat_map(u16::to_le_bytes));
    let mut gzip = Vec::new();
    let mut encoder = flate2::read::GzEncoder::new(csv.as_bytes(), Default::default());
    encoder.read_to_end(&mut gzip).unwrap();
    let zstd = zstd::encode_all(csv.as_bytes(), 1).unwrap();
    let array = br#"[{"a": ["x", 1.5e3], "b": {"c": null}}, {"a": ["\u00e9\n"]}]"#;
    let whole_rows = [0, 1, 0, 0, 0, 0, 0];
    let files: [(Choices, &[u8]); 12] = [
        (whole_rows, csv.as_bytes()),
        (whole_rows, &utf16),
        (whole_rows, &gzip),
        (whole_rows, &zstd),
        (whole_rows, b"sep=;\nid;v\n1;a\n2;b\n"),
        (whole_rows, b"Prices\n\nid|v|w\n1|a|b\n2|c|d\n"),
        ([0, 1, 1, 0, 0, 1, 1], b"# note\nid,v\n1,caf\xe9\n2,b\n"),
        ([2, 2, 2, 2, 0, 0, 4], b"1\t\"a\n2\tb\n"),
        (
            [0, 1, 1, 0, 0, 0, 0],
            b"{\"id\":1,\"v\":[]}\n{\"id\":\"2\",\"v\":\"b\"}\n",
        ),
        ([3, 3, 0, 0, 0, 0, 0], array),
        ([4, 0, 0, 0, 0, 0, 3], b"# note\none\n\n// note\ntwo\n"),
        (
            [5, 0, 0, 0, 0, 0, 1],
            b"0.0.0.0 a.example b.example # note\n",
        ),
    ];
    let with_choices = |(choices, contents): (Choices, &[u8])| {
        assert_eq!(
            read(choices, contents),
            Some(2),
            "{}",
            contents.escape_ascii()
        );
        [&choices, contents].concat()
    };
    files.map(with_choices).into()
}
