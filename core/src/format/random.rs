//! Generated records, which anyone who knows the seed can check. They are not secret.

/// The step of SplitMix64, whose n-th output needs none of the earlier ones.
const GAMMA: u64 = 0x9e37_79b9_7f4a_7c15;

fn mix(mut word: u64) -> u64 {
    word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

/// Record `index` of the database that `cbpir build --random` makes from `seed`.
pub fn random_record(seed: u64, index: u64, record_size: u64) -> Vec<u8> {
    let mut record = vec![0; record_size as usize];
    fill_random_record(seed, index, 0, &mut record);
    record
}

/// Fills `bytes` with a stretch of [`random_record`], from its byte `8 * first_word` on.
pub fn fill_random_record(seed: u64, index: u64, first_word: u64, bytes: &mut [u8]) {
    let skip = |state: u64, steps: u64| state.wrapping_add(steps.wrapping_mul(GAMMA));
    let mut state = skip(mix(skip(mix(seed), index)), first_word);
    let mut next = || {
        state = skip(state, 1);
        mix(state).to_le_bytes()
    };
    let (words, tail) = bytes.as_chunks_mut();
    words.fill_with(&mut next);
    tail.copy_from_slice(&next()[..tail.len()]);
}
