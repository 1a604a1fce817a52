//! Entries that open only with the server's help, one at a time.
//!
//! A verifiable oblivious PRF (RFC 9497, ristretto255) turns a key's hash into the hash that the entry is
//! stored under, and the key that encrypts its value (AES-256-GCM-SIV, RFC 8452). A client has the
//! coordinator evaluate that PRF on a blinded input, which tells the coordinator nothing.

use std::{fmt, str::FromStr};

use aes_gcm_siv::{
    Aes256GcmSiv, Nonce,
    aead::{Aead, KeyInit},
};
use rand::Rng;
use voprf::{
    BlindedElement, EvaluationElement, Group, Proof, Ristretto255, VoprfClient, VoprfServer,
};
use zeroize::{Zeroize, Zeroizing};

use super::{KeyFileError, KeyKind, file::Secret};
use crate::{DatabaseName, SecretRng, format::KeyHash, hash::hexadecimal, wire::Evaluation};

/// The bytes of one blinded key, and of its evaluation.
pub const ELEMENT_BYTES: usize = 32;

/// The secret of a key file, from which each database gets a [`Sealer`] of its own.
pub struct SealKey(Secret);

/// One database's PRF. Whoever has it can open every entry whose key they guess.
pub struct Sealer(VoprfServer<Ristretto255>);

/// The public key of a [`Sealer`], against which a client checks each evaluation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SealId([u8; 32]);

hexadecimal!(SealId, 32);

/// An evaluation, or a request for one, that cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SealError {
    /// The bytes are not 1 to 65,535 elements of the group.
    #[error("the blinded keys are malformed")]
    Malformed,
    /// The evaluation is not one under the database's seal.
    #[error("its evaluation of the keys fails the proof")]
    Unproven,
}

impl FromStr for SealKey {
    type Err = KeyFileError;

    fn from_str(file: &str) -> Result<Self, KeyFileError> {
        KeyKind::Seal.read(file).map(Self)
    }
}

impl SealKey {
    /// The PRF of one `database`. Its outputs say nothing of another's.
    pub fn sealer(&self, database: DatabaseName) -> Sealer {
        let name = database.as_str().unwrap_or_default();
        self.derive(format!("cbpir seal v1 {name}").as_bytes())
    }

    fn derive(&self, info: &[u8]) -> Sealer {
        Sealer(VoprfServer::new_from_seed(&*self.0, info).expect("the name is short"))
    }
}

/// The library's own type would print the secret.
impl fmt::Debug for Sealer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the sealer of {}", self.id())
    }
}

impl Sealer {
    /// What the manifest holds.
    pub fn id(&self) -> SealId {
        SealId(Ristretto255::serialize_elem(self.0.get_public_key()).into())
    }

    /// The same as a client gets for this `hash` through [`Blinded`].
    pub fn entry_key(&self, hash: KeyHash) -> EntryKey {
        let output = self.0.evaluate(&hash.0.to_be_bytes());
        EntryKey::take(&mut output.expect("no input hashes to the identity"))
    }

    /// Answers [`Blinded::message`], with one proof for all its keys.
    pub fn evaluate(&self, blinded: &[u8]) -> Result<Evaluation, SealError> {
        let blinded = elements(blinded, BlindedElement::deserialize).ok_or(SealError::Malformed)?;
        let rng = &mut OlderRng(SecretRng::from_os());
        let done = self.0.batch_blind_evaluate(rng, &blinded);
        let done = done.map_err(|_| SealError::Malformed)?;
        Ok(Evaluation {
            evaluated: done.messages.iter().flat_map(|it| it.serialize()).collect(),
            proof: done.proof.serialize().to_vec().into(),
        })
    }
}

fn elements<T>(bytes: &[u8], read: fn(&[u8]) -> voprf::Result<T>) -> Option<Vec<T>> {
    let all = bytes.chunks(ELEMENT_BYTES).map(|one| read(one).ok());
    all.collect::<Option<Vec<T>>>()
        .filter(|all| !all.is_empty())
}

/// A client's keys while the coordinator evaluates them.
pub struct Blinded {
    inputs: Zeroizing<Vec<Vec<u8>>>,
    states: Vec<VoprfClient<Ristretto255>>,
    /// What the coordinator gets: a fresh random element for each key, even for one that repeats.
    pub message: Vec<u8>,
}

impl Blinded {
    /// Blinds these `hashes`.
    pub fn new(hashes: &[KeyHash]) -> Self {
        Self::of_inputs(hashes.iter().map(|it| it.0.to_be_bytes().into()).collect())
    }

    fn of_inputs(inputs: Vec<Vec<u8>>) -> Self {
        let (rng, mut message) = (&mut OlderRng(SecretRng::from_os()), Vec::new());
        let blind = |input: &Vec<u8>| {
            let blinded = VoprfClient::blind(input, rng).expect("the input is short");
            message.extend(blinded.message.serialize());
            blinded.state
        };
        Self {
            states: inputs.iter().map(blind).collect(),
            inputs: inputs.into(),
            message,
        }
    }

    /// Checks that `evaluation` was made under this `seal`, and returns what opens each entry.
    pub fn finish(self, seal: SealId, evaluation: &Evaluation) -> Result<Vec<EntryKey>, SealError> {
        let finish = || {
            let evaluated = elements(&evaluation.evaluated, EvaluationElement::deserialize)?;
            let proof = Proof::deserialize(&evaluation.proof).ok()?;
            let public = Ristretto255::deserialize_elem(seal.as_bytes()).ok()?;
            let outputs = VoprfClient::batch_finalize(
                &*self.inputs,
                &self.states,
                &evaluated,
                &proof,
                public,
            );
            let take = |output: voprf::Result<_>| Some(EntryKey::take(&mut output.ok()?));
            let keys = outputs.ok()?.map(take).collect::<Option<Vec<_>>>();
            keys.filter(|keys| keys.len() == self.inputs.len())
        };
        finish().ok_or(SealError::Unproven)
    }
}

/// What finds and opens one entry of a sealed database.
#[derive(Clone)]
pub struct EntryKey {
    /// What the entry is stored under.
    pub hash: KeyHash,
    cipher_key: Secret,
}

impl EntryKey {
    /// Cuts it from the 64 bytes of the PRF's `output`, and wipes those.
    fn take<T: AsMut<[u8]>>(output: &mut T) -> Self {
        let output = output.as_mut();
        let key = Self {
            hash: KeyHash(u128::from_be_bytes(
                *output.first_chunk().expect("64 bytes"),
            )),
            cipher_key: Secret::new(*output.last_chunk().expect("64 bytes")),
        };
        output.zeroize();
        key
    }

    fn cipher(&self) -> Aes256GcmSiv {
        Aes256GcmSiv::new((&*self.cipher_key).into())
    }

    /// An entry's values all share this key and a nonce of zeros. This cipher then shows only whether
    /// two of them are equal, which an update needs in order to tell what has changed.
    pub fn seal(&self, value: &[u8]) -> Vec<u8> {
        let sealed = self.cipher().encrypt(&Nonce::default(), value);
        sealed.expect("a value is far below the cipher's 64 GiB")
    }

    /// The value, unless `sealed` is not what [`EntryKey::seal`] gave.
    pub fn open(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        self.cipher().decrypt(&Nonce::default(), sealed).ok()
    }
}

/// Our generator, under the older trait that `voprf` asks for.
struct OlderRng(SecretRng);

impl rand_core_06::RngCore for OlderRng {
    fn next_u32(&mut self) -> u32 {
        self.0.next_u32()
    }

    fn next_u64(&mut self) -> u64 {
        self.0.next_u64()
    }

    fn fill_bytes(&mut self, bytes: &mut [u8]) {
        self.0.fill_bytes(bytes);
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), rand_core_06::Error> {
        self.0.fill_bytes(bytes);
        Ok(())
    }
}

impl rand_core_06::CryptoRng for OlderRng {}

#[cfg(test)]
mod tests;
