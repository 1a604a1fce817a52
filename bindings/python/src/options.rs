//! Reads a client's keywords into a builder. One that is `None` leaves the builder's default.

use std::{fmt::Display, path::PathBuf, str::FromStr, time::Duration};

use cbpir_client::{Builder, Client, Mode, Operator, Params, ShapeChoice, Variant};
use pyo3::{
    exceptions::{PyTypeError, PyValueError},
    prelude::*,
    types::PyDict,
};

use crate::call;

/// The names that `scheme` takes.
pub(crate) fn schemes() -> Vec<&'static str> {
    modes().map(|mode| mode.name()).collect()
}

fn modes() -> impl Iterator<Item = Mode> {
    [Mode::Auto]
        .into_iter()
        .chain(Mode::each_way(Params::default()))
}

pub(crate) fn builder(keywords: &Bound<'_, PyDict>) -> PyResult<Builder> {
    let keywords = Keywords(keywords);
    let url = keywords.get::<String>("url")?;
    let url = url.ok_or_else(|| PyTypeError::new_err("url must be a str"))?;
    let mut builder = Client::builder(url)
        .mode(keywords.mode()?)
        .shape(keywords.shape()?);
    builder = set(
        builder,
        Builder::database,
        keywords.get::<String>("database")?,
    );
    builder = set(builder, Builder::trust, keywords.get::<String>("trust")?);
    builder = set(
        builder,
        Builder::state_dir,
        keywords.get::<PathBuf>("state_dir")?,
    );
    builder = set(builder, Builder::token, keywords.get::<String>("token")?);
    builder = set(builder, Builder::ca_pem, keywords.get::<Vec<u8>>("ca_pem")?);
    builder = set(
        builder,
        Builder::connect_timeout,
        keywords.seconds("connect_timeout")?,
    );
    builder = set(builder, Builder::timeout, keywords.seconds("timeout")?);
    builder = set(builder, Builder::patience, keywords.seconds("patience")?);
    builder = set(builder, Builder::max_age, keywords.seconds("max_age")?);
    builder = set(builder, Builder::keep_alive, keywords.get("keep_alive")?);
    builder = set(
        builder,
        Builder::cache_dir,
        keywords.get::<PathBuf>("cache_dir")?,
    );
    builder = set(
        builder,
        Builder::expected_queries,
        keywords.get("expected_queries")?,
    );
    builder = set(builder, Builder::bandwidth, keywords.get("bandwidth")?);
    builder = set(builder, Builder::max_bytes, keywords.get("max_bytes")?);
    builder = set(builder, Builder::concurrency, keywords.get("concurrency")?);
    if keywords.get::<Py<PyAny>>("progress")?.is_some() {
        builder = builder.progress(call::report);
    }
    Ok(builder)
}

fn set<B, T>(builder: B, setter: impl FnOnce(B, T) -> B, value: Option<T>) -> B {
    match value {
        Some(value) => setter(builder, value),
        None => builder,
    }
}

fn refuse<T>(reason: impl Display) -> PyResult<T> {
    Err(PyValueError::new_err(reason.to_string()))
}

struct Keywords<'a, 'py>(&'a Bound<'py, PyDict>);

impl<'py> Keywords<'_, 'py> {
    /// Its errors name the keyword and never show the value, which may be a token.
    fn get<T: FromPyObjectOwned<'py>>(&self, name: &str) -> PyResult<Option<T>> {
        let value = self.0.as_any().get_item(name)?;
        value.extract::<Option<T>>().map_err(|error| {
            let (error, py): (PyErr, _) = (error.into(), value.py());
            let message = format!("{name}: {}", error.value(py));
            match error.is_instance_of::<PyTypeError>(py) {
                true => PyTypeError::new_err(message),
                false => PyValueError::new_err(message),
            }
        })
    }

    fn flag(&self, name: &str) -> PyResult<bool> {
        Ok(self.get(name)? == Some(true))
    }

    fn seconds(&self, name: &str) -> PyResult<Option<Duration>> {
        match self.get::<f64>(name)? {
            None => Ok(None),
            Some(seconds) if seconds >= 0.0 => Ok(Some(
                Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX),
            )),
            Some(seconds) => refuse(format!("{name} takes 0 seconds or more, not {seconds}")),
        }
    }

    fn parsed<T: FromStr<Err: Display>>(&self, name: &str) -> PyResult<Option<T>> {
        let text = self.get::<String>(name)?;
        text.map(|text| text.parse().or_else(refuse)).transpose()
    }

    fn shape(&self) -> PyResult<ShapeChoice> {
        match (self.get("rounds")?, self.get::<Vec<u64>>("dims")?) {
            (None, None) => Ok(ShapeChoice::Best),
            (Some(rounds), None) => Ok(ShapeChoice::Rounds(rounds)),
            (Some(rounds), Some(dims)) if rounds != dims.len() => refuse(format!(
                "rounds={rounds} does not go with {} dims",
                dims.len()
            )),
            (_, Some(dims)) => Ok(ShapeChoice::Dims(dims)),
        }
    }

    /// The mode, which is private by `core`'s judgement unless the user has said that it need not be.
    fn mode(&self) -> PyResult<Mode> {
        let name = self.get::<String>("scheme")?;
        let name = name.as_deref().unwrap_or(Mode::Auto.name());
        let Some(named) = modes().find(|mode| mode.name() == name) else {
            return refuse(format!(
                "{name:?} is not a scheme; use one of {}",
                schemes().join(", ")
            ));
        };
        let mode = self.with_cbcpir_keywords(named)?;
        if !self.flag("allow_index_leak")? && !mode.is_private() {
            return refuse(format!(
                "{name} does not hide the index from one operator, who can read it from the query. \
                 Leave scheme out or pass mask_url to retrieve privately, or pass \
                 allow_index_leak=True to go ahead anyway"
            ));
        }
        Ok(mode)
    }

    fn with_cbcpir_keywords(&self, named: Mode) -> PyResult<Mode> {
        let params = self.parsed::<Params>("params")?;
        let variant = self.parsed::<Variant>("variant")?;
        let (mask, amortize) = (self.second_operator()?, self.flag("amortize")?);
        if named.params().is_none() {
            return match (params, variant, mask, amortize) {
                (None, None, None, false) => Ok(named),
                _ => {
                    refuse("params, variant, mask_url and amortize go with scheme=\"cbcpir\" only")
                }
            };
        }
        let (params, variant) = (params.unwrap_or_default(), variant.unwrap_or_default());
        match (mask, amortize) {
            (None, false) => Ok(Mode::CbcpirLeakingIndex { params, variant }),
            (None, true) => Ok(Mode::CbcpirAmortizedLeakingIndex { params, variant }),
            (Some(mask), false) if variant == Variant::default() => {
                Ok(Mode::CbcpirTwoOperators { params, mask })
            }
            (Some(_), _) => refuse(
                "with mask_url, leave amortize and variant out: either would give the index away",
            ),
        }
    }

    fn second_operator(&self) -> PyResult<Option<Operator>> {
        let token = self.get::<String>("mask_token")?;
        let ca_pem = self.get::<Vec<u8>>("mask_ca_pem")?;
        match self.get::<String>("mask_url")? {
            Some(url) => {
                let mask = set(Operator::new(url), Operator::token, token);
                Ok(Some(set(mask, Operator::ca_pem, ca_pem)))
            }
            None if token.is_none() && ca_pem.is_none() => Ok(None),
            None => refuse("mask_token and mask_ca_pem go with mask_url"),
        }
    }
}
