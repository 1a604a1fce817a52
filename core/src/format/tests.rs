use std::collections::BTreeMap;

use rand::{Rng, RngExt};

use super::*;
use crate::{Hash, SecretRng, msgpack};

fn sealed(position: u64, mut payload: Vec<u8>) -> Vec<u8> {
    payload.resize(4096 - CHECKSUM_BYTES as usize, 0);
    let mut checksum = SlotChecksum::new(position);
    checksum.update(&payload);
    [&payload[..], &checksum.finish()].concat()
}

/// A table of `slots` slots in one block, with an index.
fn indexed_table(slots: u64) -> Table {
    let layout = Layout::new(slots, 4096, slots).unwrap();
    Table {
        index: Some(Index {
            blob: Blob::of(&vec![0; slots as usize]),
            coding: FenceCoding::Gaps,
        }),
        ..Table::new(layout, vec![Hash::of(b"")], 2)
    }
}

/// A snapshot of so many `tables`, each of one slot.
fn keyed(tables: usize) -> Manifest {
    let contents = Contents::Keyed {
        entries: 2,
        key_rule: KeyRule::text(true),
    };
    Manifest::new(
        contents,
        BuiltWith::default(),
        vec![indexed_table(1); tables],
    )
    .unwrap()
}

/// Ten records in the base, and a table of changes in front of it if more are `counted`.
fn records(count: u64) -> Manifest {
    let layout = record_layout(10, 1000, &BuiltWith::sizes(Some(4096), Some(2))).unwrap();
    let base = Table::new(layout, vec![Hash::of(b""); 2], 10);
    let tables = (count > 10)
        .then(|| indexed_table(1))
        .into_iter()
        .chain([base]);
    let contents = Contents::Records {
        count,
        record_size: 1000,
    };
    Manifest::new(contents, BuiltWith::default(), tables.collect()).unwrap()
}

fn one_slot_fences(tables: usize) -> Vec<Fences> {
    let bytes = FenceWriter::new(1, 1).finish();
    vec![Fences::decode(&bytes, FenceCoding::Gaps, 1).unwrap(); tables]
}

fn entries(pairs: &[(&str, &[u8])]) -> Vec<u8> {
    let mut payload = Vec::new();
    for (key, value) in pairs {
        let (before, bytes) = (payload.len(), value.len() as u64);
        Role::Base.encode_head(KeyRule::text(true).hash(key), Some(bytes), &mut payload);
        payload.extend_from_slice(value);
        assert_eq!(
            (payload.len() - before) as u64,
            Role::Base.entry_bytes(Some(bytes))
        );
    }
    payload
}

fn changes(pairs: &[(KeyHash, Option<&[u8]>)]) -> Vec<u8> {
    let mut payload = Vec::new();
    for &(hash, value) in pairs {
        Role::Changes.encode_head(hash, value.map(|value| value.len() as u64), &mut payload);
        payload.extend_from_slice(value.unwrap_or_default());
    }
    sealed(0, payload)
}

/// The index of slots that hold these first and last prefixes.
fn index_of(entries: u64, slots: &[[u64; 2]]) -> Vec<u8> {
    let mut writer = FenceWriter::new(entries, slots.len() as u64);
    for pair in slots.windows(2) {
        writer.push(with_prefix(pair[0][1]), with_prefix(pair[1][0]));
    }
    let bytes = writer.finish();
    let fences = Fences::decode(&bytes, FenceCoding::Gaps, slots.len() as u64).unwrap();
    for (slot, ends) in (0..).zip(slots) {
        assert_eq!(ends.map(|end| fences.slot_of(with_prefix(end))), [slot; 2]);
    }
    bytes
}

fn with_prefix(prefix: u64) -> KeyHash {
    KeyHash(u128::from(prefix) << 64)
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
        let layout =
            record_layout((1 << 30) / record_size, record_size, &BuiltWith::default()).unwrap();
        assert_eq!((layout.slot_size(), layout.block_slots()), (32768, 1024));
    }
}

#[test]
fn chosen_sizes_hold_a_record_and_keep_blocks_in_bounds() {
    for record_size in [1, 33, 4080, 4081, 10_241, 32_768, 8 << 20] {
        for count in [1, 3, 1000, 1 << 20] {
            let layout = record_layout(count, record_size, &BuiltWith::default()).unwrap();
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
        record_layout(count, size, &BuiltWith::sizes(slot, None))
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
    let locations = records(10).locate_record(&[], 9).unwrap();
    assert_eq!(locations[0].slot(), 2);
    assert_eq!(resolve(&locations, &[slot]), Ok(Some(vec![9; 1000])));
    let error = records(10).locate_record(&[], 10).err().unwrap();
    assert!(error.to_string().contains("0 to 9"));
}

#[test]
fn a_slot_from_another_position_or_with_a_flipped_bit_fails_its_checksum() {
    let mut slot = sealed(5, vec![1, 2, 3]);
    assert_eq!(SlotPlace::unproven(5).payload(&slot).map(drop), Ok(()));
    assert_eq!(
        SlotPlace::unproven(6).payload(&slot).map(drop),
        Err(SlotError::Checksum)
    );
    assert_eq!(
        SlotPlace::unproven(0).payload(&[0; 4096]).map(drop),
        Err(SlotError::Checksum)
    );
    assert_eq!(
        SlotPlace::unproven(5).payload(&[]).map(drop),
        Err(SlotError::Checksum)
    );
    slot[4000] ^= 1;
    assert_eq!(
        SlotPlace::unproven(5).payload(&slot).map(drop),
        Err(SlotError::Checksum)
    );
}

#[test]
fn a_key_is_found_in_any_spelling_that_the_rule_allows() {
    let slot = sealed(
        0,
        entries(&[("Straße", &[7; 127]), ("é", b""), ("k", &[1; 126])]),
    );
    let get = |key| {
        let locations = keyed(1).locate_key(&one_slot_fences(1), key).unwrap();
        resolve(&locations, &[&slot]).unwrap()
    };
    assert_eq!(
        get("\u{202A} \u{200B}k\u{202C}\u{200E} "),
        Some(vec![1; 126])
    );
    assert_eq!(get("k\u{200D}"), None);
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
fn the_first_table_that_knows_a_key_decides_and_a_bad_slot_in_any_is_an_error() {
    let hash = |key| KeyRule::text(true).hash(key);
    let mut slots = [
        changes(&[(hash("back"), Some(b"again")), (hash("changed"), Some(b""))]),
        changes(&[
            (hash("back"), None),
            (hash("gone"), None),
            (hash("added"), Some(b"new")),
        ]),
        sealed(
            0,
            entries(&["back", "changed", "gone", "kept"].map(|key| (key, &b"old"[..]))),
        ),
    ];
    let locate = |key| keyed(3).locate_key(&one_slot_fences(3), key).unwrap();
    for (key, value) in [
        ("back", Some("again")),
        ("changed", Some("")),
        ("gone", None),
        ("added", Some("new")),
        ("kept", Some("old")),
        ("never", None),
    ] {
        assert_eq!(
            resolve(&locate(key), &slots),
            Ok(value.map(Vec::from)),
            "{key}"
        );
    }
    slots[2][9] ^= 1;
    assert_eq!(resolve(&locate("back"), &slots), Err(SlotError::Checksum));
}

#[test]
fn a_record_may_be_replaced_or_appended_by_a_table_of_changes() {
    let changed = changes(&[1, 10].map(|index| (KeyHash::of_record(index), Some(&b"new"[..]))));
    let slots = [changed, sealed(0, vec![5; 4000])];
    for (index, value) in [(0, vec![5; 1000]), (1, b"new".into()), (10, b"new".into())] {
        let locations = records(11)
            .locate_record(&one_slot_fences(1), index)
            .unwrap();
        assert_eq!(resolve(&locations, &slots), Ok(Some(value)));
    }
}

#[test]
fn a_newer_format_or_an_unknown_feature_asks_for_an_upgrade() {
    let newer = msgpack::encode(&BTreeMap::from([("format", 3), ("new", 0)]));
    assert_eq!(read_manifest(&newer, &[]), Err(FormatError::Newer(3)));
    let sealed = msgpack::encode(&serde_json::json!({"format": 2, "requires": ["later"]}));
    let unknown = FormatError::UnknownFeature("later".into());
    assert_eq!(read_manifest(&sealed, &[]), Err(unknown));
}

#[test]
fn the_index_of_a_gibibyte_takes_about_two_bytes_a_slot() {
    const SLOTS: u64 = 32_800;
    let mut rng = SecretRng::insecure_from_seed(1);
    // From one large value in each slot to the most bare keys that fit one.
    for per_slot in [1, 31, 668, 1926] {
        let spacing = (u64::MAX / (SLOTS * per_slot)) as f64 * 0.98;
        let mut hash = 0;
        let mut next = || {
            hash += 1 + (-rng.random::<f64>().ln() * spacing) as u64;
            hash
        };
        let mut slot = || {
            let first = next();
            [first, (1..per_slot).fold(first, |_, _| next())]
        };
        let slots: Vec<_> = (0..SLOTS).map(|_| slot()).collect();
        let bytes = index_of(SLOTS * per_slot, &slots).len();
        assert!(
            bytes < 72_000,
            "{bytes} bytes for {per_slot} entries a slot"
        );
    }
}

#[test]
fn hashes_that_are_not_spread_evenly_still_find_their_slots() {
    let crowded = [0, 1, 2, 1 << 40, (1 << 40) + 1, u64::MAX - 1, u64::MAX].map(|hash| [hash; 2]);
    for entries in [1, 7, 1 << 30, u64::MAX] {
        index_of(entries, &crowded);
        index_of(entries, &[[0, 5], [u64::MAX; 2]]);
        index_of(entries, &[[0, u64::MAX]]);
    }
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
    for manifest in [records(10), records(11), keyed(2)] {
        assert_eq!(
            read_manifest(&manifest.encode(), &[]).as_ref(),
            Ok(&manifest)
        );
        for mutant in mutants(&manifest.encode()).flat_map(|bytes| read_manifest(&bytes, &[])) {
            assert_eq!(
                mutant.base().blocks.len(),
                mutant.layout().blocks() as usize
            );
            for index in [0, 9, u64::MAX] {
                for location in mutant.locate_record(&[], index).unwrap_or_default() {
                    assert!(location.slot() < mutant.layout().slots());
                }
            }
        }
    }
}

#[test]
fn a_mutated_index_is_refused_or_names_a_real_slot() {
    let prefixes = [5, 1 << 20, 1 << 40, 1 << 60];
    assert!(Fences::decode(&[0; 32], FenceCoding::Whole, 4).is_err());
    for (coding, bytes) in [
        (FenceCoding::Whole, prefixes.map(u64::to_be_bytes).concat()),
        (
            FenceCoding::Gaps,
            index_of(4, &prefixes.map(|prefix| [prefix; 2])),
        ),
    ] {
        for fences in mutants(&bytes).flat_map(|bytes| Fences::decode(&bytes, coding, 4)) {
            assert_eq!(fences.slot_of(KeyHash(u128::MAX)), 3);
        }
    }
}

#[test]
fn mutated_entries_under_a_good_checksum_stay_inside_the_slot() {
    let mut refused = 0;
    for payload in mutants(&entries(&[("a", b"one"), ("b", &[2; 130]), ("c", b"")])) {
        match SlotPlace::unproven(0).entries(Role::Base, &sealed(0, payload)) {
            Ok(found) => {
                assert!(found.iter().flat_map(|entry| entry.value).flatten().count() < 4096)
            }
            Err(error) => refused += usize::from(error == SlotError::Malformed),
        }
    }
    assert!(refused > 0);
}

#[test]
fn a_mutated_key_list_is_never_larger_than_its_bytes() {
    let mut list = Vec::new();
    for key in ["zebra", "é\n", "a"] {
        encode_listed_key(key, &mut list);
    }
    assert_eq!(decode_key_list(&list).unwrap(), ["a", "zebra", "é\n"]);
    for bytes in mutants(&list) {
        assert!(decode_key_list(&bytes).unwrap_or_default().concat().len() < bytes.len());
    }
}

#[test]
fn keys_fold_case_by_unicode_16() {
    assert_eq!(caseless::UNICODE_VERSION, (16, 0, 0));
}
