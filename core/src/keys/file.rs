//! The text of a key file: a word that names the key's use, and 32 random bytes in hexadecimal.

use rand::Rng;
use zeroize::Zeroizing;

use crate::SecretRng;

pub(super) type Secret = Zeroizing<[u8; 32]>;

/// How every key file starts.
const START: &str = "cbpir-secret-";

/// Whether a file that has these first bytes is a key file, in whichever encoding it was saved.
pub fn starts_as_key(bytes: &[u8]) -> bool {
    let letters = bytes.iter().copied().filter(u8::is_ascii_graphic);
    letters.take(START.len()).eq(START.bytes())
}

/// Whether a key's text is any part of `text`.
pub fn holds_key(text: &str) -> bool {
    [KeyKind::Sign, KeyKind::Seal]
        .iter()
        .any(|kind| text.contains(&kind.label()))
}

/// What a key is for. No key serves for both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyKind {
    /// A [`SigningKey`](super::SigningKey).
    Sign,
    /// A [`SealKey`](super::SealKey).
    Seal,
}

/// Text that is not the wanted key. The message never quotes it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("it is not a key that `cbpir keygen {}` has made", .0.verb())]
pub struct KeyFileError(KeyKind);

impl KeyKind {
    fn verb(self) -> &'static str {
        match self {
            Self::Sign => "sign",
            Self::Seal => "seal",
        }
    }

    fn label(self) -> String {
        format!("{START}{}-key-1:", self.verb())
    }

    /// Draws a key, and returns the text of its file.
    pub fn generate(self) -> Zeroizing<String> {
        let mut secret = Secret::default();
        SecretRng::from_os().fill_bytes(&mut *secret);
        let digits = Zeroizing::new(hex::encode(*secret));
        Zeroizing::new([&self.label(), digits.as_str(), "\n"].concat())
    }

    pub(super) fn read(self, text: &str) -> Result<Secret, KeyFileError> {
        let mut secret = Secret::default();
        let digits = text.trim().strip_prefix(&self.label());
        let decoded = digits.and_then(|digits| hex::decode_to_slice(digits, &mut *secret).ok());
        decoded.map(|()| secret).ok_or(KeyFileError(self))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_read_only_as_what_it_was_made_for() {
        let text = KeyKind::Sign.generate();
        let secret = KeyKind::Sign.read(&text).unwrap();
        assert!(text.contains(&hex::encode(*secret)));
        assert_ne!(text, KeyKind::Sign.generate());
        assert!(KeyKind::Seal.read(&text).is_err());
        assert!(KeyKind::Sign.read(&text[..text.len() - 3]).is_err());
    }
}
