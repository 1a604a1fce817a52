//! Which scheme and shape a command retrieves with.

use cbpir_client::{Builder, Mode, Params, ShapeChoice, Variant};

use crate::exit::usage;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum SchemeName {
    /// The faster of xpir and simplepir; always private
    Auto,
    /// Private, and needs no download beforehand
    Xpir,
    /// Private, and the fastest once its hint is downloaded
    Simplepir,
    /// NOT private on one cluster
    Cbcpir,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Scheme")]
pub(crate) struct SchemeArgs {
    /// The scheme
    #[arg(long, value_enum, default_value = "auto")]
    scheme: SchemeName,

    /// For cbcpir: gf32-a, gf32-b, gf2-16, p32, gf2-32, p61, or a code such as
    /// p32:n=12,k=6,s=3,v=1 [default: p32]
    #[arg(long, value_name = "NAME")]
    params: Option<Params>,

    /// For cbcpir: scrambled, beta or hhw [default: scrambled]
    #[arg(long)]
    variant: Option<Variant>,

    /// Take this many rounds, with the best dimensions
    #[arg(long, value_name = "N")]
    rounds: Option<usize>,

    /// The columns that each round chooses from, such as 8,8,32
    #[arg(long, value_delimiter = ',', value_name = "X,Y,…")]
    dims: Vec<u64>,
}

impl SchemeArgs {
    /// The mode on one cluster. For cbcpir it leaks the index, which the caller must deal with.
    pub(crate) fn mode(&self) -> anyhow::Result<Mode> {
        Ok(match self.scheme {
            SchemeName::Cbcpir => Mode::CbcpirLeakingIndex {
                params: self.params.unwrap_or_default(),
                variant: self.variant.unwrap_or_default(),
            },
            _ if self.params.is_some() || self.variant.is_some() => {
                return Err(usage("--params and --variant go with --scheme cbcpir only"));
            }
            SchemeName::Auto => Mode::Auto,
            SchemeName::Xpir => Mode::Xpir,
            SchemeName::Simplepir => Mode::Simplepir,
        })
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

#[derive(clap::Args)]
#[command(next_help_heading = "Planner")]
pub(crate) struct PlannerArgs {
    /// The retrievals that you expect to make from this snapshot, which decide whether a hint
    /// pays [default: those of this command]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub(crate) expected_queries: Option<u64>,

    /// The speed of your link, such as 20Mbit or 5MB
    #[arg(long, value_name = "SPEED", value_parser = bytes_a_second, default_value = "100Mbit")]
    pub(crate) bandwidth: u64,
}

impl PlannerArgs {
    /// Passes the flags on to a client that is about to make this many `queries`.
    pub(crate) fn apply(&self, builder: Builder, queries: u64) -> Builder {
        builder
            .expected_queries(self.expected_queries.unwrap_or(queries))
            .bandwidth(self.bandwidth)
    }
}

fn bytes_a_second(text: &str) -> Result<u64, String> {
    let text = text.trim().trim_end_matches("/s").trim_end_matches("ps");
    let in_bits = ["bits", "bit", "b"]
        .iter()
        .find_map(|unit| text.strip_suffix(unit));
    let bytes = in_bits.map_or_else(
        || super::size(text),
        |bits| super::size(bits).map(|n| n / 8),
    );
    bytes
        .ok()
        .filter(|&bytes| bytes > 0)
        .ok_or("expected a speed such as 20Mbit or 5MB".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_speed_is_read_in_bits_or_in_bytes() {
        for text in [
            "80Mbit",
            "80 Mbit/s",
            "80Mbps",
            "80Mb/s",
            "10MB",
            "10MB/s",
            "10MBps",
            "10000000",
        ] {
            assert_eq!(bytes_a_second(text), Ok(10_000_000), "{text}");
        }
        for text in ["", "0", "fast", "-1MB", "1bit"] {
            assert!(bytes_a_second(text).is_err(), "{text}");
        }
    }
}
