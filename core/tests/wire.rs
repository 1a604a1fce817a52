//! Every `/v1` message on fixed bytes, which Python's msgpack made from `docs/protocol.md` and the
//! types' documentation. A change that fails here breaks other versions.

use cbpir_core::{
    SchemeSpec,
    data::{Contents, Manifest},
    msgpack,
    wire::{cluster::*, *},
};
use serde::{Serialize, de::DeserializeOwned};

/// The bytes are read whole and written back alike. A later field is skipped, and no prefix or
/// extension of them is a message.
#[track_caller]
fn pin<T: Serialize + DeserializeOwned>(bytes: &[u8]) {
    let rewritten = |bytes: &[u8]| msgpack::decode::<T>(bytes).map(|read| msgpack::encode(&read));
    assert_eq!(rewritten(bytes).unwrap(), bytes);
    let later = [&[bytes[0] + 1], &bytes[1..], b"\xa5later\x91\x01"].concat();
    assert_eq!(rewritten(&later).unwrap(), bytes);
    assert!((0..bytes.len()).all(|cut| rewritten(&bytes[..cut]).is_err()));
    assert!(rewritten(&[bytes, &[0]].concat()).is_err());
}

#[test]
fn the_messages_of_a_retrieval_keep_their_bytes() {
    pin::<Info>(
        b"\x83\xa5store\xd9\x2022222222222222222222222222222222\xa9snapshots\x91\x83\xa2id\xd9\x40\
          1111111111111111111111111111111111111111111111111111111111111111\xa8manifest\xc4\x01\x80\
          \xa5hints\x91\x84\xa6scheme\xa9simplepir\xa5shape\x82\xa5group\x02\xa4dims\x92\x03\xcd\
          \x01\x90\xa4seed\xc4\x20\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\
          \x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\xa4blob\x82\xa4hash\xd9\
          \x401111111111111111111111111111111111111111111111111111111111111111\xa5bytes\xcd\x11\
          \x00\xa8capacity\x88\xa7schemes\x91\xa4xpir\xa7workers\x03\xa7threads\x06\xacshare_block\
          s\x0b\xaabody_bytes\xce\x00\x80\x00\x00\xb1coordinator_bytes\xcf\x00\x00\x00\x01\x00\x00\
          \x00\x00\xacworker_bytes\xce\x80\x00\x00\x00\xacwork_seconds\xcb\x40\xac\x20\x00\x00\x00\
          \x00\x00",
    );
    pin::<Open>(
        b"\x83\xa8snapshot\xd9\x401111111111111111111111111111111111111111111111111111111111111111\
          \xa6scheme\x83\xa4name\xa6cbcpir\xa6params\xa3p32\xa6halves\x02\xa5shape\x82\xa5group\
          \x02\xa4dims\x92\x03\xcd\x01\x90",
    );
    pin::<Opened>(
        b"\x82\xa7session\xd9\x2022222222222222222222222222222222\xa5parts\x82\xa7columns\x06\xa4r\
          ows\xcd\x02\xbc",
    );
    pin::<QueryPart>(b"\x82\xa4head\xc4\x01\x01\xa7columns\xc4\x02\x02\x03");
    pin::<AnswerPart>(b"\x81\xa4rows\xc4\x01\x04");
    pin::<Pending>(b"\x81\xa8progress\xcb\x3f\xe0\x00\x00\x00\x00\x00\x00");
    pin::<Retrieve>(
        b"\x84\xa8snapshot\xd9\x401111111111111111111111111111111111111111111111111111111111111111\
          \xa6scheme\x81\xa4name\xa4xpir\xa5shape\x82\xa5group\x02\xa4dims\x92\x03\xcd\x01\x90\xa6\
          rounds\x91\x82\xa4head\xc4\x01\x01\xa7columns\xc4\x02\x02\x03",
    );
    pin::<SavedQuery>(
        b"\x84\xa6scheme\x81\xa4name\xa9simplepir\xa5shape\x82\xa5group\x02\xa4dims\x92\x03\xcd\
          \x01\x90\xa6rounds\x91\x82\xa4head\xc4\x01\x01\xa7columns\xc4\x02\x02\x03\xa9hint_seed\
          \xc4\x20\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\
          \x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07",
    );
}

#[test]
fn the_messages_of_a_cluster_keep_their_bytes() {
    pin::<Status>(
        b"\x87\xa5store\xd9\x2022222222222222222222222222222222\xa5ready\xc3\xa8sessions\x01\xaere\
          served_bytes\x02\xa9snapshots\x91\x85\xa2id\xd9\x401111111111111111111111111111111111111\
          111111111111111111111111111\xa6number\x03\xa5phase\xa7serving\xa6layout\x83\xa5slots\x09\
          \xa9slot_size\xcd\x10\x00\xabblock_slots\x04\xabwarm_blocks\x03\xa7workers\x91\x89\xa7ad\
          dress\xaahttp\x3a\x2f\x2fa\x3a1\xa2id\xa1a\xa6health\xa5ready\xa6kernel\xa4avx2\xa7threa\
          ds\x02\xa6blocks\x92\x00\x02\xacmapped_bytes\x04\xaakept_bytes\x05\xaereserved_bytes\x06\
          \xa8warnings\x91\xa1w",
    );
    pin::<Lease>(
        b"\x82\xa9snapshots\x91\x83\xa8snapshot\xd9\x401111111111111111111111111111111111111111111\
          111111111111111111111\xa6blocks\x92\x00\x02\xa8required\xc3\xa6shares\x91\xd9\x202222222\
          2222222222222222222222222",
    );
    pin::<Report>(
        b"\x8b\xa2id\xa1a\xa7process\xd9\x2022222222222222222222222222222222\xa6kernel\xa4avx2\xa7\
          threads\x02\xa8draining\xc2\xacmemory_bytes\x09\xacbudget_bytes\x08\xaereserved_bytes\
          \x07\xacmapped_bytes\x06\xaakept_bytes\x05\xa8holdings\x91\x83\xa8snapshot\xd9\x40111111\
          1111111111111111111111111111111111111111111111111111111111\xa4warm\x91\x00\xa8declined\
          \x91\x82\xa5block\x02\xa6reason\xa1r",
    );
    pin::<OpenShare>(
        b"\x85\xa9retrieval\x83\xa8snapshot\xd9\x4011111111111111111111111111111111111111111111111\
          11111111111111111\xa6scheme\x83\xa4name\xa6cbcpir\xa6params\xa3p32\xa6halves\x02\xa5shap\
          e\x82\xa5group\x02\xa4dims\x92\x03\xcd\x01\x90\xa5parts\x82\xa7columns\x06\xa4rows\xcd\
          \x02\xbc\xa6blocks\x92\x00\x02\xa6client\x81\xa2V4\x94\x7f\x00\x00\x01\xa6replay\xc2",
    );
    pin::<ShareQuery>(
        b"\x82\xa5round\x01\xa4part\x82\xa4head\xc4\x01\x01\xa7columns\xc4\x02\x02\x03",
    );
    pin::<Fold>(b"\x82\xa5round\x00\xa9positions\x82\xa5start\x01\xa3end\x03");
    pin::<Partial>(b"\x82\xa6blocks\x92\x00\x02\xa3sum\xc4\x01\x05");
}

#[test]
fn manifests_keep_their_bytes() {
    let contents = |bytes: &[u8]| {
        let manifest = Manifest::decode(bytes).unwrap();
        assert_eq!(manifest.encode(), bytes);
        manifest.contents().clone()
    };
    let records = contents(
        b"\x84\xa6format\x01\xa6layout\x83\xa5slots\x01\xa9slot_size\xcd\x10\x00\xabblock_slots\
          \x01\xa8contents\x81\xa7records\x82\xa5count\x02\xabrecord_size\x03\xa6blocks\x91\xd9\
          \x401111111111111111111111111111111111111111111111111111111111111111",
    );
    assert_eq!(records, Contents::records(2, 3));
    let keyed = contents(
        b"\x84\xa6format\x01\xa6layout\x83\xa5slots\x01\xa9slot_size\xcd\x10\x00\xabblock_slots\
          \x01\xa8contents\x81\xa5keyed\x84\xa7entries\x02\xa5index\x82\xa4hash\xd9\x40111111111\
          1111111111111111111111111111111111111111111111111111111\xa5bytes\x08\xa8key_rule\x82\
          \xa4trim\xc3\xabignore_case\xc2\xa8key_list\xc0\xa6blocks\x91\xd9\x4011111111111111111\
          11111111111111111111111111111111111111111111111",
    );
    assert!(matches!(
        keyed,
        Contents::Keyed {
            entries: 2,
            key_list: None,
            ..
        }
    ));
}

#[test]
fn a_code_outside_the_table_keeps_its_bytes() {
    pin::<SchemeSpec>(
        b"\x83\xa4name\xa6cbcpir\xa6params\xb7gf2\x2d16:n=12,k=6,s=3,v=1\xa6halves\x01",
    );
}

#[test]
fn a_part_may_leave_out_its_head() {
    let part: QueryPart = msgpack::decode(b"\x81\xa7columns\xc4\x01\x02").unwrap();
    assert_eq!((&part.head[..], &part.columns[..]), (&[][..], &[2][..]));
}

/// The value with this `name`, which it is also written as.
#[track_caller]
fn named<T: Serialize + DeserializeOwned>(name: &str) -> T {
    let value = msgpack::decode(&msgpack::encode(name)).unwrap();
    assert_eq!(msgpack::encode(&value), msgpack::encode(name));
    value
}

#[test]
fn states_keep_their_names_and_a_later_one_is_read() {
    for name in ["loading", "serving", "retiring"] {
        assert_eq!(named::<Phase>(name).to_string(), name);
    }
    for name in ["ready", "loading", "draining", "down"] {
        assert_eq!(named::<Health>(name).to_string(), name);
    }
    let later = b"\xa5later";
    assert_eq!(msgpack::decode::<Phase>(later).unwrap(), Phase::Other);
    assert_eq!(msgpack::decode::<Health>(later).unwrap(), Health::Other);
}

#[test]
fn problems_keep_their_bytes_names_and_statuses() {
    for (status, name) in [
        (400, "malformed"),
        (400, "unsupported"),
        (401, "unauthorized"),
        (404, "not-found"),
        (404, "unknown-snapshot"),
        (404, "unknown-session"),
        (405, "method-not-allowed"),
        (408, "timeout"),
        (409, "conflict"),
        (410, "snapshot-gone"),
        (413, "too-large"),
        (416, "bad-range"),
        (429, "busy"),
        (500, "internal"),
        (503, "overloaded"),
        (503, "blocks-unavailable"),
    ] {
        let problem = Problem::new(named(name), "why");
        let json = format!(r#"{{"type":"{name}","status":{status},"detail":"why"}}"#);
        assert_eq!(serde_json::to_string(&problem).unwrap(), json);
        assert_eq!(serde_json::from_str::<Problem>(&json).unwrap(), problem);
    }
    let later = r#"{"type":"later","status":418,"detail":"why","more":1}"#;
    let later: Problem = serde_json::from_str(later).unwrap();
    assert_eq!((later.kind, later.status), (ProblemKind::Other, 418));
}

#[test]
fn deep_nesting_is_refused() {
    let nested = [&b"\x81\xa1x"[..], &[0x91; 100_000], &[0]].concat();
    assert!(
        msgpack::decode::<Lease>(&nested)
            .unwrap_err()
            .to_string()
            .contains("depth")
    );
}
