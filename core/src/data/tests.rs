use rand::{Rng, RngExt};

use super::*;
use crate::{Hash, Layout, SecretRng, Shape, msgpack};

fn sealed(position: u64, mut payload: Vec<u8>) -> Vec<u8> {
    payload.resize(4096 - CHECKSUM_BYTES as usize, 0);
    let mut checksum = SlotChecksum::new(position);
    checksum.update(&payload);
    [&payload[..], &checksum.finish()].concat()
}

fn blob(bytes: u64) -> Blob {
    Blob {
        hash: Hash::of(b"blob"),
        bytes,
    }
}

fn keyed() -> Manifest {
    let contents = Contents::Keyed {
        entries: 2,
        index: blob(16),
        key_rule: KeyRule::text(true),
        key_list: Some(blob(4)),
    };
    Manifest::new(
        Layout::new(2, 4096, 2).unwrap(),
        vec![Hash::of(b"")],
        contents,
    )
    .unwrap()
}

fn records() -> Manifest {
    let layout = record_layout(10, 1000, Some(4096), Some(2)).unwrap();
    let contents = Contents::Records {
        count: 10,
        record_size: 1000,
    };
    Manifest::new(layout, vec![Hash::of(b""); 2], contents).unwrap()
}

fn entries(pairs: &[(&str, &[u8])]) -> Vec<u8> {
    let mut payload = Vec::new();
    for (key, value) in pairs {
        let before = payload.len();
        encode_entry_head(
            KeyRule::text(true).hash(key),
            value.len() as u64,
            &mut payload,
        );
        payload.extend_from_slice(value);
        assert_eq!(
            (payload.len() - before) as u64,
            entry_bytes(value.len() as u64)
        );
    }
    payload
}

/// Copies of `bytes` with a few bytes changed, added or cut.
fn mutants(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let mut rng = SecretRng::insecure_from_seed(bytes.len() as u64);
    (0..4000).map(move |_| {
        let mut bytes = bytes.to_vec();
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(0..bytes.len());
            // 0xdd, 0xdb, 0xc6 and 0xcf announce huge arrays, strings, bytes and numbers.
            let huge = [0xdd, 0xdb, 0xc6, 0xcf, 0xff][rng.random_range(0..5)];
            match rng.random_range(0..5) {
                0 => bytes[at] ^= 1 << rng.random_range(0..8),
                1 => bytes[at] = rng.next_u32() as u8,
                2 => bytes[at] = 0,
                3 => drop(bytes.splice(at..=at, [huge, 255, 255, 255, 255, 255, 255, 255, 255])),
                _ => bytes.truncate(at + 1),
            }
        }
        bytes
    })
}

#[test]
fn a_gibibyte_of_small_records_gets_the_usual_slots_and_blocks() {
    for record_size in [32, 1024] {
        let layout = record_layout((1 << 30) / record_size, record_size, None, None).unwrap();
        assert_eq!((layout.slot_size(), layout.block_slots()), (32768, 1024));
    }
}

#[test]
fn chosen_sizes_hold_a_record_and_keep_blocks_in_bounds() {
    for record_size in [1, 33, 4080, 4081, 10_241, 32_768, 8 << 20] {
        for count in [1, 3, 1000, 1 << 20] {
            let layout = record_layout(count, record_size, None, None).unwrap();
            let per_slot = (layout.slot_size() - CHECKSUM_BYTES) / record_size;
            assert_eq!(layout.slots(), count.div_ceil(per_slot));
            assert!(layout.block_slots().is_power_of_two());
            assert!(layout.block_bytes(0) <= 1 << 30);
            assert!(layout.blocks() == 1 || layout.block_bytes(0) >= 1 << 20);
            assert!(layout.blocks() <= 64 || layout.block_bytes(0) > 1 << 29);
        }
    }
}

#[test]
fn impossible_sizes_are_refused_with_the_way_out() {
    let message = |count, size, slot| {
        record_layout(count, size, slot, None)
            .unwrap_err()
            .to_string()
    };
    assert!(message(0, 1, None).contains("at least one record"));
    assert!(message(1, 0, None).contains("at least one byte"));
    assert!(message(1, 4096, Some(4096)).contains("at least 8192"));
    assert!(message(1, 1, Some(5000)).contains("multiple of 4096"));
    assert!(message(1, u64::MAX, None).contains("1 GiB"));
    assert!(message(u64::MAX, 1 << 29, None).contains("blocks exceed"));
}

#[test]
fn a_record_is_found_and_an_index_past_the_end_gives_the_range() {
    let slot = sealed(2, [[8; 1000], [9; 1000]].concat());
    let location = records().locate_record(9).unwrap();
    assert_eq!(location.slot(), 2);
    assert_eq!(location.extract(&slot), Ok(Some(vec![9; 1000])));
    let error = records().locate_record(10).err().unwrap();
    assert!(error.to_string().contains("0 to 9"));
}

#[test]
fn a_slot_from_another_position_or_with_a_flipped_bit_fails_its_checksum() {
    let mut slot = sealed(5, vec![1, 2, 3]);
    assert_eq!(check_slot(5, &slot), Ok(()));
    assert_eq!(check_slot(6, &slot), Err(SlotError::Checksum));
    assert_eq!(check_slot(0, &[0; 4096]), Err(SlotError::Checksum));
    assert_eq!(check_slot(5, &[]), Err(SlotError::Checksum));
    slot[4000] ^= 1;
    assert_eq!(check_slot(5, &slot), Err(SlotError::Checksum));
}

#[test]
fn a_key_is_found_in_any_spelling_that_the_rule_allows() {
    let fences = [0, u64::MAX].map(u64::to_be_bytes).concat();
    let index = FenceIndex::decode(&fences, keyed().layout()).unwrap();
    let slot = sealed(
        0,
        entries(&[("Straße", &[7; 127]), ("é", b""), ("k", &[1; 126])]),
    );
    let get = |key| {
        keyed()
            .locate_key(&index, key)
            .unwrap()
            .extract(&slot)
            .unwrap()
    };
    assert_eq!(get(" STRASSE\t"), Some(vec![7; 127]));
    assert_eq!(get("E\u{301}"), Some(vec![]));
    assert_eq!(get("e"), None);
    assert_ne!(
        KeyRule::text(false).hash("a"),
        KeyRule::text(false).hash("A")
    );
    assert_ne!(
        KeyRule::path(false).hash("a"),
        KeyRule::path(false).hash("a ")
    );
}

#[test]
fn a_newer_manifest_asks_for_an_upgrade() {
    let newer = msgpack::encode(&std::collections::BTreeMap::from([
        ("format", 2),
        ("new", 0),
    ]));
    assert_eq!(Manifest::decode(&newer), Err(FormatError::Newer(2)));
}

#[test]
fn random_records_are_pinned_and_seekable() {
    // The first output of SplitMix64 from a state of zero.
    assert_eq!(
        random_record(0, 0, 8),
        0xe220_a839_7b1d_cdaf_u64.to_le_bytes()
    );
    let mut tail = [0; 13];
    fill_random_record(7, 3, 2, &mut tail);
    assert_eq!(random_record(7, 3, 29)[16..], tail);
    assert_ne!(random_record(7, 3, 8), random_record(7, 4, 8));
    assert_ne!(random_record(7, 3, 8), random_record(8, 3, 8));
}

#[test]
fn a_mutated_manifest_is_refused_or_still_consistent() {
    for manifest in [records(), keyed()] {
        assert_eq!(Manifest::decode(&manifest.encode()).as_ref(), Ok(&manifest));
        for mutant in mutants(&manifest.encode()).flat_map(|bytes| Manifest::decode(&bytes)) {
            assert_eq!(mutant.blocks().len(), mutant.layout().blocks() as usize);
            for location in [0, 9, u64::MAX]
                .into_iter()
                .flat_map(|i| mutant.locate_record(i))
            {
                assert!(location.slot() < mutant.layout().slots());
            }
        }
    }
}

#[test]
fn a_mutated_index_is_refused_or_names_a_real_slot() {
    let layout = Layout::new(4, 4096, 4).unwrap();
    let fences = [5, 1 << 20, 1 << 40, 1 << 60]
        .map(u64::to_be_bytes)
        .concat();
    assert!(FenceIndex::decode(&[0; 32], &layout).is_err());
    for index in mutants(&fences).flat_map(|bytes| FenceIndex::decode(&bytes, &layout)) {
        assert_eq!(index.slot_of(KeyHash(u128::MAX)), 3);
        assert!(index.slot_of(KeyHash(0)) < 4);
    }
}

#[test]
fn mutated_entries_under_a_good_checksum_stay_inside_the_slot() {
    let mut refused = 0;
    for payload in mutants(&entries(&[("a", b"one"), ("b", &[2; 130]), ("c", b"")])) {
        match slot_entries(0, &sealed(0, payload)) {
            Ok(found) => assert!(found.iter().map(|entry| entry.1.len()).sum::<usize>() < 4096),
            Err(error) => refused += usize::from(error == SlotError::Malformed),
        }
    }
    assert!(refused > 0);
}

#[test]
fn a_mutated_key_list_or_hint_is_never_larger_than_its_bytes() {
    let mut list = Vec::new();
    for key in ["zebra", "é\n", "a"] {
        encode_listed_key(key, &mut list);
    }
    assert_eq!(decode_key_list(&list).unwrap(), ["a", "zebra", "é\n"]);
    for bytes in mutants(&list) {
        assert!(decode_key_list(&bytes).unwrap_or_default().concat().len() < bytes.len());
    }
    let shape = Shape {
        group: 1,
        dims: vec![2],
    };
    let hint = Hint {
        scheme: "simplepir".into(),
        shape,
        seed: [3; 32],
        blob: blob(9),
    };
    for bytes in mutants(&msgpack::encode(&hint)) {
        if let Ok(hint) = msgpack::decode::<Hint>(&bytes) {
            assert!(hint.shape.dims.len() < bytes.len());
        }
    }
}

#[test]
fn format_1_folds_case_by_unicode_16() {
    assert_eq!(caseless::UNICODE_VERSION, (16, 0, 0));
}
