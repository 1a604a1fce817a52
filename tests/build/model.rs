//! Random builds, updates, rollbacks, compactions and `gc`, against a plain map. `MODEL_SEED` picks
//! other steps.

use cbpir_client::{Mode, Target};
use cbpir_core::SecretRng;
use rand::{RngExt, seq::IndexedRandom};
use serde_json::Value;

use crate::{
    fixture,
    harness::{Site, wait_until},
    lists::{List, look_up_in},
};

const SERVER: [(&str, &str); 2] = [
    ("CBPIR_COORDINATOR__POLL_INTERVAL", "10ms"),
    ("CBPIR_COORDINATOR__SCHEMES", ""),
];

fn rng() -> SecretRng {
    let seed = std::env::var("MODEL_SEED").map_or(1, |seed| seed.parse().unwrap());
    SecretRng::insecure_from_seed(seed)
}

/// What a database should hold, and below that all that rollbacks should return to.
struct Model<T> {
    site: Site,
    states: Vec<T>,
    /// The summary of the last command that published.
    newest: Value,
    /// How many of `states`, from the oldest, `gc` may have removed.
    collected: usize,
}

impl<T: Clone + PartialEq> Model<T> {
    fn now(&self) -> &T {
        self.states.last().unwrap()
    }

    fn record(&mut self, state: T, summary: Value) {
        assert!(summary["published"] == true || state == *self.now());
        if summary["published"] == true {
            self.states.push(state);
        }
        self.newest = summary;
    }

    /// Takes one of the steps that need no input.
    fn tidy(&mut self, rng: &mut SecretRng) {
        match rng.random_range(0..4) {
            0 => self.newest = self.site.publish("compact"),
            1 => {
                self.site.publish("gc --grace 0s");
                self.collected = self.states.len().saturating_sub(2);
            }
            _ if self.states.len() > self.collected + 1 => {
                self.newest = self.site.publish("rollback");
                self.states.pop();
            }
            _ => {}
        }
    }
}

fn some_entries(rng: &mut SecretRng, keys: &[&str], most: usize) -> List {
    let count = rng.random_range(1..=most);
    let keys: Vec<_> = keys.sample(rng, count).collect();
    let entry = |key: &&str| {
        // A few of the largest values are enough to make `update` compact.
        let length = *[0, 1, 9, 9, 40, 40, 3000, 90_000].choose(rng).unwrap();
        let letter = rng.random_range('a'..='c');
        (key.to_string(), letter.to_string().repeat(length))
    };
    keys.into_iter().map(entry).collect()
}

#[test]
fn every_key_agrees_with_a_map_after_each_step_from_a_store_in_format_1() {
    let (rng, first) = (&mut rng(), List::from_iter(fixture::entries()));
    let more: Vec<_> = (0..16).map(|number| format!("key {number}")).collect();
    let keys: Vec<_> = first.keys().chain(&more).map(String::as_str).collect();
    let site = fixture::site_with_fixture();
    let server = site.serve("--workers 1", &SERVER);
    let client = site.client(&server).mode(Mode::Download);
    let client = client.connect_blocking().unwrap();
    let mut model = Model {
        site,
        states: vec![first.clone()],
        newest: Value::Null,
        collected: 0,
    };
    let mut unasked_compactions = 0;
    for step in 0..70 {
        // The first steps are updates, and the next are no builds, so that the old base has its turn.
        let choices = [0..6, 0..11, 0..12][usize::from(step > 2) + usize::from(step > 20)].clone();
        match rng.random_range(choices) {
            0..6 => {
                let changes = some_entries(rng, &keys, 6);
                let mut deleted: Vec<_> = keys.sample(rng, 2).copied().collect();
                deleted.retain(|&key| !changes.contains_key(key));
                let summary = model.site.update(&changes, &deleted, "");
                let mut state = model.now().clone();
                state.extend(changes);
                state.retain(|key, _| !deleted.contains(&&**key));
                assert_eq!(summary["entries"], state.len());
                assert_eq!(summary["published"], state != *model.now());
                unasked_compactions += u32::from(summary["compacted"] == true);
                model.record(state, summary);
            }
            6..11 => model.tidy(rng),
            _ => {
                let state = some_entries(rng, &keys, keys.len());
                let flags = "--replace --ignore-case --list-keys --no-packing";
                let summary = model.site.build(&state, flags);
                model.record(state, summary);
            }
        }
        let found = look_up_in(&client, &model.newest, &keys);
        assert!(found == *model.now(), "after step {step}");
        let mut listed = client.keys().unwrap().unwrap();
        listed.sort();
        assert!(listed.iter().eq(model.now().keys()), "after step {step}");
    }
    model.site.run("verify --all --store store").ok();
    assert!(unasked_compactions > 0);
}

#[test]
fn every_record_agrees_with_a_list_after_each_step() {
    let (site, rng) = (Site::new(), &mut rng());
    let first: Vec<[u8; 700]> = (0..20).map(|number| [number; 700]).collect();
    site.write("records", first.as_flattened());
    let newest = site.publish("build records --record-size 700 --slot-size 4096");
    let server = site.serve("--workers 1", &SERVER);
    let client = site.client(&server).mode(Mode::Download);
    let client = client.connect_blocking().unwrap();
    let mut model = Model {
        site,
        states: vec![first],
        newest,
        collected: 0,
    };
    for step in 0..30 {
        if rng.random() {
            model.tidy(rng);
        } else {
            let mut state = model.now().clone();
            let at = rng.random_range(0..=state.len());
            let records = vec![[100 + step; 700]; rng.random_range(1..8)];
            model.site.write("records", records.as_flattened());
            state.splice(at..state.len().min(at + records.len()), records);
            let update = format!("update records --record-size 700 --at {at}");
            model.record(state, model.site.publish(&update));
        }
        wait_until("the snapshot answers", || {
            model.newest["snapshot"] == client.retrieve(Target::Index(0)).unwrap().stats.snapshot
        });
        for (number, record) in (0..).zip(model.now()) {
            assert!(client.get_index(number).unwrap() == record, "step {step}");
        }
        assert!(client.get_index(model.now().len() as u64).is_err());
    }
}
