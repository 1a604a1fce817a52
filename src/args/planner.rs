//! What the planner is told about the client.

#[derive(clap::Args)]
#[command(next_help_heading = "Planner")]
pub(crate) struct PlannerArgs {
    /// The retrievals that you expect to make from this snapshot, which decide whether a
    /// large download pays [default: those that this command makes, or 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub(crate) expected_queries: Option<u64>,

    /// The speed of your link, such as 20Mbit or 5MB
    #[arg(long, value_name = "SPEED", value_parser = bytes_a_second, default_value = "100Mbit")]
    pub(crate) bandwidth: u64,

    /// Refuse a retrieval or a download larger than this
    #[arg(long, value_name = "SIZE", value_parser = super::size, default_value = "4GiB")]
    pub(crate) max_bytes: u64,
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
