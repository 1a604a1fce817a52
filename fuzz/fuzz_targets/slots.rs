//! The entries of a slot. The target adds the checksum, as a hostile server could.

#![no_main]

use cbpir_core::format::{Entry, KeyHash, Role, SlotError, SlotPlace};
use cbpir_fuzz::{sealed, seed};
use libfuzzer_sys::fuzz_target;

const POSITION: u64 = 3;

fuzz_target!(init: seed("slots", valid_inputs()), |payload: &[u8]| {
    let slot = sealed(POSITION, payload);
    for role in [Role::Base, Role::Changes] {
        // Neither the bare bytes nor a slot at another position has the right checksum.
        assert_eq!(SlotPlace::unproven(POSITION + 1).entries(role, payload), Err(SlotError::Checksum));
        assert_eq!(SlotPlace::unproven(POSITION + 1).entries(role, &slot), Err(SlotError::Checksum));
        match SlotPlace::unproven(POSITION).entries(role, &slot) {
            Ok(entries) => check_rewriting(role, &entries, payload.len()),
            Err(error) => assert_eq!(error, SlotError::Malformed),
        }
    }
});

/// Compacting writes the entries again, and they must fit and mean the same.
fn check_rewriting(role: Role, entries: &[Entry], room: usize) {
    let payload = written(role, entries);
    assert!(payload.len() <= room);
    let slot = sealed(POSITION, &payload);
    assert_eq!(
        SlotPlace::unproven(POSITION).entries(role, &slot).unwrap(),
        entries
    );
}

fn written(role: Role, entries: &[Entry]) -> Vec<u8> {
    let mut payload = Vec::new();
    for entry in entries {
        let (before, size) = (payload.len(), entry.value.map(|value| value.len() as u64));
        role.encode_head(entry.hash, size, &mut payload);
        payload.extend_from_slice(entry.value.unwrap_or_default());
        assert_eq!((payload.len() - before) as u64, role.entry_bytes(size));
    }
    payload
}

fn valid_inputs() -> [Vec<u8>; 2] {
    let values: [Option<&[u8]>; 4] = [Some(b""), Some(b"value"), Some(&[7; 200]), None];
    let hash = KeyHash::of_record(1);
    let entries = values.map(|value| Entry { hash, value });
    [
        written(Role::Base, &entries[..3]),
        [written(Role::Changes, &entries), vec![0; 20]].concat(),
    ]
}
