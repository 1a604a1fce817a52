//! Which scheme and shape a command retrieves with.

use std::path::PathBuf;

use cbpir_client::{Mode, Operator, Params, ShapeChoice, Variant};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use crate::{exit::usage, files};

/// Reads the name of `auto` or of a way to retrieve. CB-cPIR gets its default parameters.
fn mode_parser() -> impl TypedValueParser<Value = Mode> {
    let modes = || {
        [Mode::Auto]
            .into_iter()
            .chain(Mode::each_way(Params::default()))
    };
    let names = modes().map(|mode| PossibleValue::new(mode.name()).help(mode.summary()));
    PossibleValuesParser::new(names).try_map(move |name| {
        modes()
            .find(|mode| mode.name() == name)
            .ok_or("no such scheme")
    })
}

#[derive(clap::Args)]
#[command(next_help_heading = "Scheme")]
pub(crate) struct SchemeArgs {
    /// How to retrieve
    #[arg(long, value_name = "NAME", default_value = "auto", value_parser = mode_parser())]
    // It has one item, unless a command lets the flag take a list.
    #[arg(action = clap::ArgAction::Set)]
    scheme: Vec<Mode>,

    /// For cbcpir: gf32-a, gf32-b, gf2-16, p32, gf2-32, p61, or a code such as
    /// p32:n=12,k=6,s=3,v=1 [default: p32]
    #[arg(long, value_name = "NAME")]
    params: Option<Params>,

    /// For cbcpir: scrambled, beta or hhw [default: scrambled]
    #[arg(long, value_name = "NAME")]
    variant: Option<Variant>,

    /// Take this many rounds, with the best dimensions
    #[arg(long, value_name = "N")]
    rounds: Option<usize>,

    /// The columns that each round chooses from, such as 8,8,32
    #[arg(long, value_delimiter = ',', value_name = "N,N")]
    dims: Vec<u64>,
}

impl SchemeArgs {
    /// The mode on one cluster. For cbcpir it leaks the index, which the caller must deal with.
    pub(crate) fn mode(&self) -> anyhow::Result<Mode> {
        Ok(self.modes()?.pop().unwrap_or_default())
    }

    /// The same for each scheme of a list, without repeats.
    pub(crate) fn modes(&self) -> anyhow::Result<Vec<Mode>> {
        let mut modes = Vec::<Mode>::new();
        for mode in &self.scheme {
            if modes.iter().all(|known| known.name() != mode.name()) {
                modes.push(match mode {
                    Mode::CbcpirLeakingIndex { .. } => Mode::CbcpirLeakingIndex {
                        params: self.params.unwrap_or_default(),
                        variant: self.variant.unwrap_or_default(),
                    },
                    private => private.clone(),
                });
            }
        }
        let has_cbcpir = modes.iter().any(|mode| mode.params().is_some());
        if !has_cbcpir && (self.params.is_some() || self.variant.is_some()) {
            return Err(usage("--params and --variant go with --scheme cbcpir only"));
        }
        Ok(modes)
    }

    pub(crate) fn shape(&self) -> anyhow::Result<ShapeChoice> {
        match (self.rounds, self.dims.len()) {
            (None, 0) => Ok(ShapeChoice::Best),
            (Some(rounds), 0) => Ok(ShapeChoice::Rounds(rounds)),
            (Some(rounds), dims) if rounds != dims => Err(usage(format!(
                "--rounds {rounds} does not go with {dims} dimensions"
            ))),
            _ => Ok(ShapeChoice::Dims(self.dims.clone())),
        }
    }
}

/// How `get` may run cbcpir.
#[derive(clap::Args)]
#[command(next_help_heading = "Scheme")]
pub(crate) struct PrivacyArgs {
    /// Run cbcpir on one cluster, whose operator can then read which entry you asked for
    #[arg(long)]
    allow_index_leak: bool,

    /// Send half of a cbcpir query to this second operator, which is private unless the two collude
    #[arg(long, value_name = "URL", conflicts_with = "allow_index_leak")]
    mask_url: Option<String>,

    /// The token that the second operator asks for
    #[arg(
        long,
        env = "CBPIR_MASK_TOKEN",
        hide_env_values = true,
        value_name = "TOKEN"
    )]
    mask_token: Option<String>,

    /// Trust the PEM certificates in this file for the second operator, in place of the system's
    #[arg(long, env = "CBPIR_MASK_CA", value_name = "FILE")]
    mask_ca: Option<PathBuf>,

    /// For cbcpir on one cluster with several keys: send the query's first half once for all of them
    #[arg(long)]
    amortize: bool,
}

impl PrivacyArgs {
    /// The mode, which leaks the index only if the user has said that it may.
    pub(crate) fn mode(&self, scheme: &SchemeArgs) -> anyhow::Result<Mode> {
        let (params, variant) = match scheme.mode()? {
            Mode::CbcpirLeakingIndex { params, variant } => (params, variant),
            _ if self.amortize || self.mask_url.is_some() => {
                return Err(usage(
                    "--amortize and --mask-url go with --scheme cbcpir only",
                ));
            }
            private => return Ok(private),
        };
        match &self.mask_url {
            Some(_) if self.amortize => Err(usage(
                "two operators cannot amortize: two queries with one mask show both indices",
            )),
            Some(_) if variant != Variant::Scrambled => Err(usage(format!(
                "two operators need --variant scrambled: one half of a {variant} query gives the \
                 index away"
            ))),
            Some(url) => {
                let mut mask = Operator::new(url);
                if let Some(token) = &self.mask_token {
                    mask = mask.token(token);
                }
                if let Some(path) = &self.mask_ca {
                    mask = mask.ca_pem(files::read_text(path)?);
                }
                Ok(Mode::CbcpirTwoOperators { params, mask })
            }
            None if !self.allow_index_leak => Err(usage(
                "cbcpir does not hide the index from one operator, who can read it from the query \
                 by linear algebra. Use --scheme auto or --mask-url to retrieve privately, or pass \
                 --allow-index-leak to go ahead anyway.",
            )),
            None if self.amortize => Ok(Mode::CbcpirAmortizedLeakingIndex { params, variant }),
            None => Ok(Mode::CbcpirLeakingIndex { params, variant }),
        }
    }
}
