//! Unicode's canonical forms, NFD and NFC.
//!
//! `unicode_normalization` has iterators for these, but they choose their form at run time. That links
//! the tables of the compatibility forms too, which are a tenth of what a page downloads.

use unicode_normalization::char::{
    canonical_combining_class as class, compose, decompose_canonical,
};

/// `text` in NFD.
pub(super) fn decomposed(text: impl Iterator<Item = char>) -> Vec<char> {
    let mut letters = Vec::new();
    text.for_each(|letter| decompose_canonical(letter, |part| letters.push(part)));
    for marks in letters.split_mut(|&letter| class(letter) == 0) {
        marks.sort_by_key(|&mark| class(mark));
    }
    letters
}

/// `text` in NFC.
pub(super) fn composed(text: impl Iterator<Item = char>) -> String {
    let mut letters: Vec<char> = Vec::new();
    // Where the last letter of class 0 is. Others join it, unless one of their class or higher is between.
    let mut starter = None;
    for letter in decomposed(text) {
        if let Some(at) = starter
            && (at + 1 == letters.len() || class(letters[letters.len() - 1]) < class(letter))
            && let Some(joined) = compose(letters[at], letter)
        {
            letters[at] = joined;
            continue;
        }
        if class(letter) == 0 {
            starter = Some(letters.len());
        }
        letters.push(letter);
    }
    letters.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use unicode_normalization::UnicodeNormalization;

    use super::*;

    fn is_as_in_the_crate(text: &str) -> bool {
        decomposed(text.chars()).into_iter().eq(text.nfd())
            && composed(text.chars()).chars().eq(text.nfc())
    }

    #[test]
    fn every_character_gets_the_forms_that_the_crate_gives() {
        assert!(is_as_in_the_crate(&('\0'..=char::MAX).collect::<String>()));
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(20_000))]

        /// Marks of several classes, letters that join without a mark, and some that never join again.
        #[test]
        fn so_does_any_run_of_letters_and_marks(
            text in "[aosᾳǖ각가\u{212b}\u{300}-\u{308}\u{316}\u{31b}\u{323}\u{327}\u{334}\u{344}\u{345}\
                     \u{1100}\u{1161}\u{11a8}\u{915}\u{93c}\u{958}\u{dd9}\u{dcf}\u{dca}\u{f71}-\u{f73}]{0,10}"
        ) {
            prop_assert!(is_as_in_the_crate(&text));
        }
    }
}
