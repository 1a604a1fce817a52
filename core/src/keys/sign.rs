//! Ed25519 signatures (RFC 8032) on snapshots.

use std::{fmt, str::FromStr};

use ed25519_dalek::{Signer, VerifyingKey};
use serde::{Deserialize, Serialize};

use super::{KeyFileError, KeyKind};
use crate::{DatabaseName, Hash, hash::hexadecimal};

const LABEL: &[u8] = b"cbpir signed snapshot v1\0";

/// A publisher's secret key. It is wiped on drop.
pub struct SigningKey(ed25519_dalek::SigningKey);

/// What a client needs to verify one publisher's database.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PublicKey([u8; 32]);

#[derive(Clone, Copy, PartialEq, Eq)]
struct SignatureBytes([u8; 64]);

hexadecimal!(PublicKey, 32);
hexadecimal!(SignatureBytes, 64);

/// All that a signature covers.
#[derive(Clone, Copy, Debug)]
pub struct Statement {
    /// The database that the snapshot is a version of.
    pub database: DatabaseName,
    /// The hash of its manifest, which names every blob and the root of every block.
    pub snapshot: Hash,
    /// Grows with each signature of one key.
    pub sequence: u64,
    /// The Unix time from which clients refuse it.
    pub expires: Option<u64>,
}

/// A signature, with those parts of its [`Statement`] that a reader does not know already.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature {
    /// Whose it claims to be.
    pub key: PublicKey,
    /// See [`Statement::sequence`].
    pub sequence: u64,
    /// See [`Statement::expires`].
    pub expires: Option<u64>,
    bytes: SignatureBytes,
}

impl Statement {
    /// Only the name varies in length, and it comes last, so no two statements have the same bytes.
    fn encode(&self) -> Vec<u8> {
        let parts = [
            LABEL,
            self.snapshot.as_bytes(),
            &self.sequence.to_le_bytes(),
            &self.expires.unwrap_or(u64::MAX).to_le_bytes(),
            self.database.as_str().unwrap_or_default().as_bytes(),
        ];
        parts.concat()
    }
}

impl FromStr for SigningKey {
    type Err = KeyFileError;

    fn from_str(file: &str) -> Result<Self, KeyFileError> {
        let secret = KeyKind::Sign.read(file)?;
        Ok(Self(ed25519_dalek::SigningKey::from_bytes(&secret)))
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the signing key of {}", self.public())
    }
}

impl SigningKey {
    /// What its clients trust.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    /// Signs `statement`.
    pub fn sign(&self, statement: &Statement) -> Signature {
        Signature {
            key: self.public(),
            sequence: statement.sequence,
            expires: statement.expires,
            bytes: SignatureBytes(self.0.sign(&statement.encode()).to_bytes()),
        }
    }
}

impl PublicKey {
    /// Whether `signature` is this key's, for that `snapshot` of that `database`.
    pub fn has_signed(
        &self,
        database: DatabaseName,
        snapshot: Hash,
        signature: &Signature,
    ) -> bool {
        let statement = Statement {
            database,
            snapshot,
            sequence: signature.sequence,
            expires: signature.expires,
        };
        self.verifies(&statement.encode(), signature.bytes)
    }

    fn verifies(&self, message: &[u8], signature: SignatureBytes) -> bool {
        VerifyingKey::from_bytes(&self.0)
            .and_then(|key| key.verify_strict(message, &signature.as_bytes().into()))
            .is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Test 2 of RFC 8032, section 7.1.
    #[test]
    fn it_signs_as_the_rfc_does() {
        let secret = "4ccd089b28ff96da9db6c346ec114e0f5b8a319f35aba624da8cf6ed4fb8a6fb";
        let public = "3d4017c3e843895a92b70aa74d1b7ebc9c982ccf2ec4968cc0cd55f12af4660c";
        let signature = "92a009a9f0d4cab8720e820b5f642540a2b27b5416503f8fb3762223ebdb69da\
                         085ac1e43e15996e458f3613d0f11d8c387b2eaeb4302aeeb00d291612bb0c00";
        let key: SigningKey = format!("cbpir-secret-sign-key-1:{secret}").parse().unwrap();
        let signature: SignatureBytes = signature.parse().unwrap();
        assert_eq!(key.public().to_string(), public);
        assert_eq!(key.0.sign(&[0x72]).to_bytes(), signature.0);
        assert!(key.public().verifies(&[0x72], signature));
        assert!(!key.public().verifies(&[0x73], signature));
        assert!(!format!("{key:?}").contains(secret));
    }

    #[test]
    fn a_signature_covers_every_part_of_its_statement() {
        let [key, other] =
            [(); 2].map(|()| KeyKind::Sign.generate().parse::<SigningKey>().unwrap());
        let (database, snapshot) = ("a".parse().unwrap(), Hash::of(b""));
        let signed = key.sign(&Statement {
            database,
            snapshot,
            sequence: 5,
            expires: Some(9),
        });
        let public = key.public();
        assert!(public.has_signed(database, snapshot, &signed));
        assert!(!other.public().has_signed(database, snapshot, &signed));
        assert!(!public.has_signed(DatabaseName::UNNAMED, snapshot, &signed));
        assert!(!public.has_signed(database, Hash::of(b"x"), &signed));
        for (sequence, expires) in [(6, Some(9)), (5, Some(10)), (5, None)] {
            let changed = Signature {
                sequence,
                expires,
                ..signed
            };
            assert!(!public.has_signed(database, snapshot, &changed));
        }
    }
}
