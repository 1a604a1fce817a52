//! Each message of the protocol, and the checks that its receiver makes before it does any work.
//! An input's first byte says which message the rest is.

#![no_main]

use cbpir_core::{
    Hash, Layout, RandomId, SchemeSpec, SecretRng, Shape, audit,
    format::read_manifest,
    msgpack,
    plan::Plan,
    schemes::{QueryRun, Setup, cbcpir},
    wire::{cluster::*, *},
};
use cbpir_fuzz::{capacity, manifests, plan_for, seed, table};
use libfuzzer_sys::fuzz_target;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;

fuzz_target!(init: seed("messages", valid_inputs()), |input: &[u8]| {
    if let Some((&kind, body)) = input.split_first()
        && let Some(receive) = RECEIVERS.get(usize::from(kind))
    {
        _ = check_envelope(body);
        receive(body);
    }
});

/// Each gives nothing if the body is not its message.
type Receiver = fn(&[u8]) -> Option<()>;

const RECEIVERS: [Receiver; 15] = [
    |body| decode(body).map(plan_from),
    |body| decode(body).map(admit),
    |body| decode(body).map(cut_into_parts),
    |body| decode(body).map(open_share),
    |body| decode(body).map(|saved| _ = audit::saved(saved)),
    |body| decode::<Open>(body).map(drop),
    |body| decode::<AnswerPart>(body).map(drop),
    |body| decode::<Pending>(body).map(drop),
    |body| decode::<Lease>(body).map(drop),
    |body| decode::<Report>(body).map(drop),
    |body| decode::<ShareQuery>(body).map(drop),
    |body| decode::<Fold>(body).map(drop),
    |body| decode::<Partial>(body).map(drop),
    |body| decode::<Status>(body).map(drop),
    |body| serde_json::from_slice::<Problem>(body).ok().map(drop),
];

/// Also checks that both decoders agree, and that what was read can be passed on.
fn decode<T: Serialize + DeserializeOwned>(body: &[u8]) -> Option<T> {
    let copied = msgpack::decode::<T>(body).ok();
    let shared = msgpack::decode_shared::<T>(body.to_vec().into()).ok();
    let [copied, encoded] = [&copied, &shared].map(|one| one.as_ref().map(msgpack::encode));
    assert_eq!(copied, encoded);
    let encoded = encoded?;
    let again: T = msgpack::decode(&encoded).unwrap();
    assert_eq!(msgpack::encode(&again), encoded);
    shared
}

fn plan_from(info: Info) {
    for snapshot in &info.snapshots {
        if let Ok(manifest) = read_manifest(&snapshot.manifest, &snapshot.hints) {
            plan_for(manifest.base(), &info.capacity);
        }
    }
}

fn admitted(layout: Layout, scheme: SchemeSpec, shape: Shape) -> Option<Plan> {
    let plan = Plan::new(layout, scheme, shape).ok()?;
    plan.check(&capacity()).is_ok().then_some(plan)
}

fn admit(retrieve: Retrieve) {
    let (open, queries) = retrieve.split();
    let Some(plan) = admitted(table().layout, open.scheme, open.shape) else {
        return;
    };
    let scanner = plan.scanner();
    for (round, QueryPart { head, columns }) in plan.rounds().iter().zip(queries) {
        let has_its_size = head.len() == plan.sizes().head
            && columns.len() as u64 == plan.wire_bytes(round, round.columns);
        if !has_its_size {
            continue;
        }
        let bytes = &scanner.widen(round.columns, columns);
        if scanner.check_head(&head).is_ok() && scanner.check_query(bytes).is_ok() {
            let run = QueryRun {
                first_column: 0,
                bytes,
            };
            let loaded = scanner.load_query(&head, &[run]);
            assert!(loaded.is_ok(), "a worker loads what a coordinator passes");
        }
    }
}

fn cut_into_parts(Opened { parts, .. }: Opened) {
    let plan = smallest_plan(SchemeSpec::Simplepir);
    let round = plan.last_round();
    let query = QueryPart {
        head: Default::default(),
        columns: vec![0; plan.upload_bytes() as usize].into(),
    };
    let sent = parts.split(&plan, round, &query).map(|part| part.bytes());
    assert_eq!(sent.sum::<u64>(), query.bytes());
    let last = parts.in_answer(round) - 1;
    assert_eq!(parts.rows_of(round, last).end, round.rows);
}

fn open_share(share: OpenShare) {
    if let Some(plan) = admitted(share.layout, share.scheme, share.shape) {
        let blocks: Vec<u32> = share.blocks.iter().map(|block| block.number).collect();
        plan.worker_bytes(blocks.len() as u32, share.parts);
        plan.query_columns(0, &blocks);
    }
}

/// Two columns keep a query short.
fn smallest_plan(scheme: SchemeSpec) -> Plan {
    let layout = table().layout;
    Plan::new(layout, scheme, Shape::covering(&layout, 4, &[])).unwrap()
}

/// Each body goes behind every first byte whose receiver takes it.
fn valid_inputs() -> Vec<Vec<u8>> {
    let codes = ["p32:n=12,k=6,s=3,v=1", "gf32:n=12,k=6,s=3,v=1"];
    let schemes = codes.map(|code| SchemeSpec::all(code.parse().unwrap()));
    let schemes = schemes
        .concat()
        .into_iter()
        .chain(cbpir_core::Mode::Batch.spec());
    let bodies = schemes.flat_map(messages_of_scheme);
    let bodies: Vec<_> = bodies.chain(other_messages()).collect();
    let mut inputs = Vec::new();
    for (kind, receive) in (0..).zip(RECEIVERS) {
        let before = inputs.len();
        let taken = bodies.iter().filter(|body| receive(body).is_some());
        inputs.extend(taken.map(|body| [&[kind], &body[..]].concat()));
        assert!(inputs.len() > before, "message {kind} has no seed");
    }
    inputs
}

fn messages_of_scheme(scheme: SchemeSpec) -> [Vec<u8>; 4] {
    let (plan, seed) = (smallest_plan(scheme), [1; 32]);
    let download = Default::default();
    let querier = match scheme {
        SchemeSpec::Cbcpir { params, .. } => Ok(cbcpir::querier(params, Default::default())),
        _ => scheme.scheme().querier(Some(Setup { seed, download })),
    };
    let rng = &mut SecretRng::insecure_from_seed(1);
    let part = QueryPart::from(querier.unwrap().query(2, 1, rng).0);
    let open = Open {
        table: table().id,
        scheme,
        shape: plan.shape().clone(),
        preparation: Some(Hash::of(b"download")),
    };
    let share = OpenShare {
        layout: *plan.layout(),
        scheme,
        shape: Shape::covering(plan.layout(), 2, &[2]),
        parts: plan.parts(&capacity()),
        blocks: vec![NumberedBlock {
            number: 1,
            hash: Hash::of(b"block"),
        }],
        client: [127, 0, 0, 1].into(),
        replay: false,
    };
    let saved = SavedQuery {
        scheme,
        shape: plan.shape().clone(),
        rounds: vec![part.clone()],
        seed: Some(seed),
    };
    [
        msgpack::encode(&Retrieve::join(open, vec![part.clone()])),
        msgpack::encode(&share),
        msgpack::encode(&saved),
        msgpack::encode(&ShareQuery { round: 0, part }),
    ]
}

fn other_messages() -> Vec<Vec<u8>> {
    let (id, blob) = (RandomId::generate(), table().block_blobs()[0]);
    let snapshots = manifests().map(|manifest| SnapshotInfo {
        id: Hash::of(&manifest.encode()),
        number: 1,
        manifest: manifest.encode().into(),
        hints: Vec::new(),
        signature: None,
    });
    let info = Info {
        store: id,
        database: "prices".parse().unwrap(),
        snapshots: snapshots.into(),
        capacity: capacity(),
        sealed_keys_per_hour: Some(10_000),
    };
    let plain = [
        json!({"session": id, "parts": {"columns": 1, "rows": 100}}),
        json!({"rows": "rows"}),
        json!({"progress": 0.5}),
        json!({"blocks": [{"blob": blob, "required": true}], "shares": [id], "reload": id}),
        json!({"round": 0, "positions": {"start": 0, "end": 2}}),
        json!({"blocks": [0, 1], "sum": "sum"}),
        json!({
            "id": "worker", "process": id, "kernel": "portable", "threads": 1, "draining": false,
            "memory_bytes": 9, "budget_bytes": 4, "reserved_bytes": 1, "loaded_bytes": 2,
            "kept_bytes": 0, "warm": [blob.hash], "declined": [{"block": blob.hash, "reason": "x"}],
        }),
        json!({
            "store": id, "ready": true, "sessions": 1, "reserved_bytes": 1, "snapshots": [],
            "workers": [], "warnings": ["a warning"],
        }),
    ];
    let problem = Problem::new(ProblemKind::Busy, "try again");
    let typed = [
        msgpack::encode(&info),
        serde_json::to_vec(&problem).unwrap(),
    ];
    plain.iter().map(msgpack::encode).chain(typed).collect()
}
