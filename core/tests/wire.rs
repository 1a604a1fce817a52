//! The messages of `docs/protocol.md` on fixed bytes, which Python's msgpack made from that page.
//! A change that fails here breaks clients.

use cbpir_core::{
    Hash, SchemeSpec,
    format::{Contents, FenceCoding, read_manifest},
    msgpack,
    wire::*,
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
        b"\x83\xa5store\xd9\x2022222222222222222222222222222222\xa9snapshots\x91\x84\xa2id\xd9\
          \x401111111111111111111111111111111111111111111111111111111111111111\xa6number\x07\xa8\
          manifest\xc4\x01\x80\xa5hints\x91\x84\xa6scheme\xa9simplepir\xa5shape\x82\xa5group\x02\
          \xa4dims\x92\x03\xcd\x01\x90\xa4seed\xc4\x2077777777777777777777777777777777\xa4blob\
          \x82\xa4hash\xd9\x401111111111111111111111111111111111111111111111111111111111111111\
          \xa5bytes\x04\xa8capacity\x89\xa7schemes\x91\xa4xpir\xa7workers\x03\xa7threads\x06\xa7\
          kernels\xa6avx512\xac\
          share_blocks\x0b\xaabody_bytes\xce\x00\x80\x00\x00\xb1coordinator_bytes\xcf\x00\x00\
          \x00\x01\x00\x00\x00\x00\xacworker_bytes\xce\x80\x00\x00\x00\xacwork_seconds\xcb\x40\
          \xac\x20\x00\x00\x00\x00\x00",
    );
    pin::<Open>(
        b"\x84\xa5table\xd9\x401111111111111111111111111111111111111111111111111111111111111111\
          \xa6scheme\x83\xa4name\xa6cbcpir\xa6params\xa3p32\xa6halves\x02\xa5shape\x82\xa5group\
          \x02\xa4dims\x92\x03\xcd\x01\x90\xabpreparation\xc0",
    );
    pin::<Open>(
        b"\x84\xa5table\xd9\x401111111111111111111111111111111111111111111111111111111111111111\
          \xa6scheme\x84\xa4name\xa5batch\xa7buckets\x20\xa6passes\x09\xa9slot_size\xcd\x10\x00\
          \xa5shape\x82\xa5group\x20\xa4dims\x91\x03\xabpreparation\xc0",
    );
    pin::<Opened>(
        b"\x82\xa7session\xd9\x2022222222222222222222222222222222\xa5parts\x82\xa7columns\x06\xa4r\
          ows\xcd\x02\xbc",
    );
    pin::<QueryPart>(b"\x82\xa4head\xc4\x01\x01\xa7columns\xc4\x02\x02\x03");
    pin::<AnswerPart>(b"\x81\xa4rows\xc4\x01\x04");
    pin::<Pending>(b"\x81\xa8progress\xcb\x3f\xe0\x00\x00\x00\x00\x00\x00");
    pin::<Retrieve>(
        b"\x85\xa5table\xd9\x401111111111111111111111111111111111111111111111111111111111111111\
          \xa6scheme\x81\xa4name\xa9simplepir\xa5shape\x82\xa5group\x02\xa4dims\x92\x03\xcd\x01\
          \x90\xabpreparation\xd9\x4011111111111111111111111111111111111111111111111111111111111\
          11111\xa6rounds\x91\x82\xa4head\xc4\x01\x01\xa7columns\xc4\x02\x02\x03",
    );
    pin::<SavedQuery>(
        b"\x84\xa6scheme\x81\xa4name\xa9simplepir\xa5shape\x82\xa5group\x02\xa4dims\x92\x03\xcd\
          \x01\x90\xa6rounds\x91\x82\xa4head\xc4\x01\x01\xa7columns\xc4\x02\x02\x03\xa4seed\
          \xc4\x20\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\
          \x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07\x07",
    );
}

/// So servers can be upgraded before their clients, while the store is in format 1.
#[test]
fn a_request_may_name_its_table_as_a_snapshot() {
    let open: Open = msgpack::decode(
        b"\x83\xa8snapshot\xd9\x401111111111111111111111111111111111111111111111111111111111111111\
          \xa6scheme\x83\xa4name\xa6cbcpir\xa6params\xa3p32\xa6halves\x02\xa5shape\x82\xa5group\
          \x02\xa4dims\x92\x03\xcd\x01\x90",
    )
    .unwrap();
    let retrieve: Retrieve = msgpack::decode(
        b"\x84\xa8snapshot\xd9\x401111111111111111111111111111111111111111111111111111111111111111\
          \xa6scheme\x81\xa4name\xa4xpir\xa5shape\x82\xa5group\x02\xa4dims\x92\x03\xcd\x01\x90\xa6\
          rounds\x91\x82\xa4head\xc4\x01\x01\xa7columns\xc4\x02\x02\x03",
    )
    .unwrap();
    for open in [open, retrieve.split().0] {
        assert_eq!(
            (open.table.to_string(), open.preparation),
            ("1".repeat(64), None)
        );
    }
}

#[test]
fn a_manifest_keeps_its_bytes() {
    let bytes =
        b"\x85\xa6format\x02\xa8requires\x90\xa8contents\x81\xa5keyed\x82\xa7entries\x02\xa8key_\
          rule\x83\xa4trim\xc3\xaetrim_invisible\xc3\xabignore_case\xc2\xa7options\x83\xa9slot_s\
          ize\xc0\xabblock_slots\x01\xa7prepare\x81\xa4hint\xc3\xa6tables\x91\x88\xa2id\xd9\x40b\
          0aaa4ec8792608896bd17ddb8cb135a6ba1411d161e681c60639c9074fa87df\xa6layout\x83\xa5slots\
          \x01\xa9slot_size\xcd\x10\x00\xabblock_slots\x01\xa6blocks\x91\xd9\x401111111111111111\
          111111111111111111111111111111111111111111111111\xa7entries\x02\xa5index\x82\xa4blob\
          \x82\xa4hash\xd9\x401111111111111111111111111111111111111111111111111111111111111111\
          \xa5bytes\x04\xa6coding\xa4gaps\xa8key_list\x82\xa4hash\xd9\x4011111111111111111111111\
          11111111111111111111111111111111111111111\xa5bytes\x04\xacdeleted_keys\xc0\xacpreparat\
          ions\x91\x85\xa6scheme\xa9simplepir\xa5shape\x82\xa5group\x02\xa4dims\x92\x03\xcd\x01\
          \x90\xa4seed\xc4\x2077777777777777777777777777777777\xa8download\x82\xa4hash\xd9\x4011\
          11111111111111111111111111111111111111111111111111111111111111\xa5bytes\x04\xa6blocks\
          \x90";
    assert_eq!(read_manifest(bytes, &[]).unwrap().encode(), bytes);
}

#[test]
fn a_manifest_in_format_1_is_one_table_whose_id_is_its_name() {
    let read = |bytes: &[u8]| {
        let manifest = read_manifest(bytes, &[]).unwrap();
        assert_eq!(
            (manifest.tables().len(), manifest.base().id),
            (1, Hash::of(bytes))
        );
        manifest
    };
    let records = read(
        b"\x84\xa6format\x01\xa6layout\x83\xa5slots\x01\xa9slot_size\xcd\x10\x00\xabblock_slots\
          \x01\xa8contents\x81\xa7records\x82\xa5count\x02\xabrecord_size\x03\xa6blocks\x91\xd9\
          \x401111111111111111111111111111111111111111111111111111111111111111",
    );
    assert_eq!(
        *records.contents(),
        Contents::Records {
            count: 2,
            record_size: 3
        }
    );
    let keyed = read(
        b"\x84\xa6format\x01\xa6layout\x83\xa5slots\x01\xa9slot_size\xcd\x10\x00\xabblock_slots\
          \x01\xa8contents\x81\xa5keyed\x84\xa7entries\x02\xa5index\x82\xa4hash\xd9\x40111111111\
          1111111111111111111111111111111111111111111111111111111\xa5bytes\x08\xa8key_rule\x82\
          \xa4trim\xc3\xabignore_case\xc2\xa8key_list\xc0\xa6blocks\x91\xd9\x4011111111111111111\
          11111111111111111111111111111111111111111111111",
    );
    assert!(matches!(
        keyed.contents(),
        Contents::Keyed { entries: 2, key_rule } if key_rule.trim && !key_rule.trim_invisible
    ));
    assert_eq!(keyed.base().index.unwrap().coding, FenceCoding::Whole);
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
        msgpack::decode::<Open>(&nested)
            .unwrap_err()
            .to_string()
            .contains("depth")
    );
}

#[test]
fn kernels_of_a_later_version_count_as_the_slowest() {
    let kernels: cbpir_core::Kernels = msgpack::decode(b"\xa3amx").unwrap();
    assert_eq!(kernels.to_string(), "portable");
}
