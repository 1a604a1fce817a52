//! `core`'s client as WebAssembly. Applications use the module in `js`, which checks their arguments
//! and gives this crate its network, its clock and its storage.
#![cfg(target_arch = "wasm32")]

mod call;
mod draft;
mod host;
mod options;
mod outcome;

use std::rc::Rc;

use cbpir_core::{
    DatabaseName,
    lookup::{Error, Link, Reader, Retrieval, Target},
    url_of_database,
};
use js_sys::{Array, Uint8Array};
use wasm_bindgen::prelude::*;

use crate::{
    call::Call,
    host::{Platform, WebHost},
    options::Choices,
    outcome::to_object,
};

/// A client that has learnt what its cluster serves.
#[wasm_bindgen]
pub struct Connected(Rc<Reader<WebHost>>);

/// Gives the URL at which the coordinator at `url` serves the database `name`.
#[wasm_bindgen]
pub fn locate(url: String, name: String) -> Call {
    Call::new(async move {
        match name.parse::<DatabaseName>() {
            Ok(database) => Ok(url_of_database(&url, database).into()),
            Err(cause) => Err(Error::Config(cause.to_string())),
        }
    })
}

/// Gives a [`Connected`].
#[wasm_bindgen]
pub fn connect(platform: Platform, choices: Choices) -> Call {
    Call::new(async move {
        let options = choices.options()?;
        let host = WebHost::new(platform, options.timeout);
        let reader = Reader::connect(Link { host, options }).await?;
        Ok(Connected(Rc::new(reader)).into())
    })
}

#[wasm_bindgen]
impl Connected {
    /// Gives a value and its statistics for each target, or the first failure.
    #[wasm_bindgen(js_name = lookUp)]
    pub fn look_up(
        &self,
        #[wasm_bindgen(unchecked_param_type = "(string | bigint)[]")] targets: Vec<JsValue>,
    ) -> Call {
        let reader = self.0.clone();
        let targets: Vec<_> = targets.into_iter().map(target).collect();
        Call::new(async move {
            let pairs = Array::new();
            for outcome in reader.look_up(&targets).await? {
                let Retrieval { value, stats, .. } = outcome?;
                let value = value.map_or(JsValue::NULL, |bytes| Uint8Array::from(&*bytes).into());
                pairs.push(&Array::of2(&value, &to_object(&stats)));
            }
            Ok(pairs.into())
        })
    }

    /// Gives every key, or null if the operator has not published the list.
    pub fn keys(&self) -> Call {
        let reader = self.0.clone();
        Call::new(async move { Ok(reader.keys().await?.map_or(JsValue::NULL, JsValue::from)) })
    }

    /// Asks what is served now.
    pub fn refresh(&self) -> Call {
        let reader = self.0.clone();
        Call::new(async move { reader.refresh().await.map(|_| JsValue::UNDEFINED) })
    }
}

fn target(value: JsValue) -> Target {
    match value.as_string() {
        Some(key) => Target::Key(key),
        None => Target::Index(value.try_into().expect("the module has checked the index")),
    }
}
