//! The application's options, as `core` takes them.

use std::{iter, num::NonZeroUsize, time::Duration};

use cbpir_core::{
    Mode,
    keys::PublicKey,
    lookup::{Error, Options},
    plan::ShapeChoice,
};
use wasm_bindgen::prelude::*;

/// Wasm has 4 GiB at the very most, and a phone gives a tab far less.
const DEFAULT_MAX_BYTES: u64 = 256 << 20;

#[wasm_bindgen]
extern "C" {
    /// Options whose types and ranges `js/arguments.js` has checked. Times are in milliseconds.
    pub type Choices;

    #[wasm_bindgen(method, getter)]
    fn trust(this: &Choices) -> Option<String>;

    #[wasm_bindgen(method, getter)]
    fn scheme(this: &Choices) -> Option<String>;

    #[wasm_bindgen(method, getter)]
    fn rounds(this: &Choices) -> Option<f64>;

    #[wasm_bindgen(method, getter)]
    fn dims(this: &Choices) -> Option<Vec<f64>>;

    #[wasm_bindgen(method, getter)]
    fn timeout(this: &Choices) -> Option<f64>;

    #[wasm_bindgen(method, getter)]
    fn patience(this: &Choices) -> Option<f64>;

    #[wasm_bindgen(method, getter = maxAge)]
    fn max_age(this: &Choices) -> Option<f64>;

    #[wasm_bindgen(method, getter = keepAlive)]
    fn keep_alive(this: &Choices) -> Option<bool>;

    #[wasm_bindgen(method, getter = expectedQueries)]
    fn expected_queries(this: &Choices) -> Option<f64>;

    #[wasm_bindgen(method, getter)]
    fn bandwidth(this: &Choices) -> Option<f64>;

    #[wasm_bindgen(method, getter = maxBytes)]
    fn max_bytes(this: &Choices) -> Option<f64>;

    #[wasm_bindgen(method, getter)]
    fn concurrency(this: &Choices) -> Option<f64>;
}

impl Choices {
    pub(crate) fn options(&self) -> Result<Options, Error> {
        let default = Options::default();
        let count = |chosen: Option<f64>, default| chosen.map_or(default, |count| count as u64);
        let time = |chosen: Option<f64>, default| chosen.map_or(default, from_milliseconds);
        let concurrency = self.concurrency().map(|lookups| lookups as usize);
        Ok(Options {
            mode: self.scheme().map_or(Ok(default.mode), private_mode)?,
            shape: self.shape()?,
            trust: self
                .trust()
                .as_deref()
                .map(PublicKey::from_user)
                .transpose()?,
            timeout: time(self.timeout(), default.timeout),
            patience: time(self.patience(), default.patience),
            max_age: time(self.max_age(), default.max_age),
            keep_alive: self.keep_alive().unwrap_or(default.keep_alive),
            expected_queries: count(self.expected_queries(), default.expected_queries),
            bandwidth: count(self.bandwidth(), default.bandwidth),
            max_bytes: count(self.max_bytes(), DEFAULT_MAX_BYTES),
            concurrency: concurrency
                .and_then(NonZeroUsize::new)
                .unwrap_or(default.concurrency),
        })
    }

    fn shape(&self) -> Result<ShapeChoice, Error> {
        match (self.rounds(), self.dims()) {
            (None, None) => Ok(ShapeChoice::Best),
            (Some(rounds), None) => Ok(ShapeChoice::Rounds(rounds as usize)),
            (None, Some(dims)) => Ok(ShapeChoice::Dims(dims.iter().map(|&x| x as u64).collect())),
            (Some(_), Some(_)) => Err(Error::Config("give rounds or dims, not both".into())),
        }
    }
}

pub(crate) fn from_milliseconds(time: f64) -> Duration {
    Duration::from_micros((time * 1e3) as u64)
}

/// No option of this client leads to a mode that leaks.
fn private_mode(name: String) -> Result<Mode, Error> {
    let all = iter::once(Mode::Auto).chain(Mode::each_way(Default::default()));
    let private: Vec<_> = all.filter(Mode::is_private).collect();
    let found = private.iter().find(|mode| mode.name() == name);
    found.cloned().ok_or_else(|| {
        let names: Vec<_> = private.iter().map(Mode::name).collect();
        Error::Config(format!(
            "{name:?} is not a private scheme; choose among {}",
            names.join(", ")
        ))
    })
}
