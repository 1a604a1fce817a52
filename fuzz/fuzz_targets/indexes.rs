//! Indexes in both codings, and key lists. An input's first byte is the number of slots, less one.

#![no_main]

use std::collections::BTreeSet;

use cbpir_core::format::{
    FenceCoding, FenceWriter, Fences, KeyHash, decode_key_list, encode_listed_key,
};
use cbpir_fuzz::seed;
use libfuzzer_sys::fuzz_target;

fuzz_target!(init: seed("indexes", valid_inputs()), |input: &[u8]| {
    if let Some((&fences, bytes)) = input.split_first() {
        read_as_index(bytes, u64::from(fences) + 1);
        read_as_key_list(bytes);
        index_as_hashes(bytes);
    }
});

fn read_as_index(bytes: &[u8], slots: u64) {
    for coding in [FenceCoding::Gaps, FenceCoding::Whole] {
        if let Ok(fences) = Fences::decode(bytes, coding, slots) {
            assert_eq!(fences.slot_of(KeyHash(u128::MAX)), slots - 1);
        }
    }
}

fn read_as_key_list(bytes: &[u8]) {
    if let Ok(keys) = decode_key_list(bytes) {
        assert_eq!(decode_key_list(&key_list(&keys)).unwrap(), keys);
    }
}

/// However unevenly hashes are spread, an index that is written for them finds each one's slot.
fn index_as_hashes(bytes: &[u8]) {
    let prefixes = bytes.as_chunks().0.iter().copied().map(u64::from_be_bytes);
    let hashes: BTreeSet<_> = prefixes.map(|it| KeyHash(u128::from(it) << 64)).collect();
    if hashes.is_empty() {
        return;
    }
    let slots = hashes.len() as u64;
    let fences = Fences::decode(&index_of(&hashes), FenceCoding::Gaps, slots).unwrap();
    assert!(hashes.iter().map(|&hash| fences.slot_of(hash)).eq(0..slots));
}

/// Each hash gets a slot of its own.
fn index_of(hashes: &BTreeSet<KeyHash>) -> Vec<u8> {
    let mut writer = FenceWriter::new(hashes.len() as u64, hashes.len() as u64);
    for (&last, &first) in hashes.iter().zip(hashes.iter().skip(1)) {
        writer.push(last, first);
    }
    writer.finish()
}

fn key_list(keys: &[String]) -> Vec<u8> {
    let mut list = Vec::new();
    for key in keys {
        encode_listed_key(key, &mut list);
    }
    list
}

fn valid_inputs() -> Vec<Vec<u8>> {
    let mut inputs = Vec::new();
    for fences in [0, 3, 100] {
        let hashes: BTreeSet<_> = (0..=fences.into()).map(KeyHash::of_record).collect();
        let whole = hashes.iter().flat_map(|hash| hash.prefix().to_be_bytes());
        let keys = key_list(&["größe".into(), "k".repeat(2 * usize::from(fences))]);
        let bodies = [index_of(&hashes), whole.collect(), keys];
        inputs.extend(bodies.map(|body| [vec![fences], body].concat()));
    }
    inputs
}
