use super::*;

type Change = fn(&[u8]) -> Vec<u8>;

fn bytes(digits: &str) -> Vec<u8> {
    hex::decode(digits).unwrap()
}

fn new_key() -> SealKey {
    KeyKind::Seal.generate().parse().unwrap()
}

/// Test vector 3 of RFC 9497, appendix A.1.2.
#[test]
fn the_prf_gives_what_the_rfc_gives() {
    let sealer = SealKey(Secret::new([0xa3; 32])).derive(b"test key");
    let public = "c803e2cc6b05fc15064549b5920659ca4a77b2cca6f04f6b357009335476ad4e";
    assert_eq!(sealer.id().to_string(), public);
    let blinded = "863f330cc1a1259ed5a5998a23acfd37fb4351a793a5b3c090b642ddc439b945\
                   90a0145ea9da29254c3a56be4fe185465ebb3bf2a1801f7124bbbadac751e654";
    let evaluated = "aa8fa048764d5623868679402ff6108d2521884fa138cd7f9c7669a9a014267e\
                     cc5ac221950a49ceaa73c8db41b82c20372a4c8d63e5dded2db920b7eee36a2a";
    let evaluation = sealer.evaluate(&bytes(blinded)).unwrap();
    assert_eq!(evaluation.evaluated, bytes(evaluated));

    let outputs = [
        "b58cfbe118e0cb94d79b5fd6a6dafb98764dff49c14e1770b566e42402da1a7d\
         a4d8527693914139caee5bd03903af43a491351d23b430948dd50cde10d32b3c",
        "8a9a2f3c7f085b65933594309041fc1898d42d0858e59f90814ae90571a6df60\
         356f4610bf816f27afdd84f47719e480906d27ecd994985890e5f539e7ea74b6",
    ];
    let blinded = Blinded::of_inputs(vec![vec![0], vec![0x5a; 17]]);
    let evaluation = sealer.evaluate(&blinded.message).unwrap();
    let keys = blinded.finish(sealer.id(), &evaluation).unwrap();
    for (key, output) in [0, 1].map(|at| (&keys[at], bytes(outputs[at]))) {
        assert_eq!(key.hash.0.to_be_bytes(), output[..16]);
        assert_eq!(*key.cipher_key, output[32..]);
    }
}

/// The second vector of RFC 8452's appendix C.2, and the first of C.3, whose nonce is zero as ours is.
#[test]
fn the_cipher_gives_what_the_rfc_gives() {
    let mut key = EntryKey::take(&mut [0; 64]);
    let value = bytes("000000000000000000000000000000004db923dc793ee6497c76dcc03a98e108");
    let sealed = "f3f80f2cf0cb2dd9c5984fcda908456cc537703b5ba70324a6793a7bf218d3ea\
                  ffffffff000000000000000000000000";
    assert_eq!(key.seal(&value), bytes(sealed));
    assert_eq!(key.open(&bytes(sealed)), Some(value));

    key.cipher_key[0] = 1;
    assert_eq!(key.open(&bytes(sealed)), None);
    let mut nonce = Nonce::default();
    nonce[0] = 3;
    let sealed = key.cipher().encrypt(&nonce, &1u64.to_le_bytes()[..]);
    let expected = "c2ef328e5c71c83b843122130f7364b761e0b97427e3df28";
    assert_eq!(sealed.unwrap(), bytes(expected));
}

#[test]
fn an_evaluation_for_one_database_or_key_file_opens_nothing_in_another() {
    let (key, hash, name) = (new_key(), KeyHash(7), "a".parse().unwrap());
    let own = key.sealer(name);
    let sealed = own.entry_key(hash).seal(b"value");
    let evaluate = |sealer: &Sealer, checked_against: &Sealer| {
        let blinded = Blinded::new(&[hash]);
        let evaluation = sealer.evaluate(&blinded.message).unwrap();
        Ok(blinded.finish(checked_against.id(), &evaluation)?.remove(0))
    };
    assert_eq!(
        evaluate(&own, &own).unwrap().open(&sealed).unwrap(),
        b"value"
    );
    for other in [key.sealer(DatabaseName::UNNAMED), new_key().sealer(name)] {
        assert_eq!(evaluate(&other, &own).err(), Some(SealError::Unproven));
        let theirs = evaluate(&other, &other).unwrap();
        assert!(theirs.hash != own.entry_key(hash).hash && theirs.open(&sealed).is_none());
    }
}

#[test]
fn a_repeated_key_is_blinded_afresh_and_a_changed_evaluation_is_refused() {
    let sealer = new_key().sealer(DatabaseName::UNNAMED);
    let changes: [Change; 5] = [
        |all| [&all[32..], &all[..32]].concat(),
        |all| all[..32].into(),
        |all| [all, &all[..32]].concat(),
        |all| vec![0; all.len()],
        |_| Vec::new(),
    ];
    for change in changes {
        let blinded = Blinded::new(&[KeyHash(1); 2]);
        assert_ne!(blinded.message[..32], blinded.message[32..]);
        let mut evaluation = sealer.evaluate(&blinded.message).unwrap();
        evaluation.evaluated = change(&evaluation.evaluated).into();
        assert!(blinded.finish(sealer.id(), &evaluation).is_err());
    }
    for malformed in [&[][..], &[0; 32], &[1; 31], &[0xff; 32]] {
        assert_eq!(sealer.evaluate(malformed).err(), Some(SealError::Malformed));
    }
}
