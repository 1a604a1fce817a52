//! Manifests of both formats, and what a client works out from one that is accepted.

#![no_main]

use cbpir_core::{
    format::{Blob, BuiltWith, Contents, Manifest, Table, read_manifest},
    msgpack,
};
use cbpir_fuzz::{capacity, manifests, plan_for, seed, table};
use libfuzzer_sys::fuzz_target;
use serde::Deserialize;
use serde_json::json;

fuzz_target!(init: seed("manifests", valid_inputs()), |input: &[u8]| {
    if let Some(manifest) = read_manifest(input, &[]).ok().or_else(|| with_right_ids(input)) {
        read_from(&manifest);
    }
});

/// A table's id is a hash, which a hostile server can compute and a fuzzer cannot.
fn with_right_ids(input: &[u8]) -> Option<Manifest> {
    #[derive(Deserialize)]
    struct Unchecked {
        contents: Contents,
        options: BuiltWith,
        tables: Vec<Table>,
    }
    let given: Unchecked = msgpack::decode(input).ok()?;
    let tables = given.tables.iter().map(Table::reused).collect();
    let manifest = Manifest::new(given.contents, given.options, tables).ok()?;
    assert_eq!(read_manifest(&manifest.encode(), &[]).unwrap(), manifest);
    Some(manifest)
}

fn read_from(manifest: &Manifest) {
    assert!(manifest.blobs().len() >= manifest.layout().blocks() as usize);
    let (entries, in_base) = (manifest.entries(), manifest.base().entries);
    let last_ones = [entries, in_base].map(|count| count.saturating_sub(1));
    for index in [0, in_base, entries].into_iter().chain(last_ones) {
        if let Ok(locations) = manifest.locate_record(&[], index) {
            assert!(locations.last().unwrap().slot() < manifest.layout().slots());
        }
    }
    let locations = manifest.locate_slot(0).unwrap();
    assert_eq!(locations.len(), manifest.tables().len());
    for table in manifest.tables() {
        plan_for(table, &capacity());
    }
}

fn valid_inputs() -> Vec<Vec<u8>> {
    let Table { layout, blocks, .. } = table();
    let keyed = json!({"keyed": {
        "entries": 32, "index": Blob::of(&[0; 64]), "key_list": Blob::of(b"keys"),
        "key_rule": {"trim": true, "ignore_case": false},
    }});
    let records = json!({"records": {"count": 32, "record_size": 1000}});
    let old = [keyed, records].map(|contents| {
        let fields = json!({"format": 1, "layout": layout, "contents": contents, "blocks": blocks});
        msgpack::encode(&fields)
    });
    let inputs = [old, manifests().map(|manifest| manifest.encode())].concat();
    assert!(inputs.iter().all(|input| read_manifest(input, &[]).is_ok()));
    inputs
}
