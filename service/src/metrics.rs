//! Prometheus metrics.

use std::{fmt, time::Duration};

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet, text},
    metrics::{
        MetricType,
        counter::Counter,
        family::Family,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

/// A figure that a server reads off its own state when it is scraped.
#[derive(Clone, Debug)]
pub struct Gauge {
    name: &'static str,
    help: &'static str,
    labels: Labels,
    value: f64,
}

type Labels = Vec<(&'static str, String)>;

impl Gauge {
    /// The `name` lacks the prefix `cbpir_`. One that ends in `_total` is a counter.
    pub fn new(name: &'static str, help: &'static str, value: f64) -> Self {
        Self {
            name,
            help,
            labels: Vec::new(),
            value,
        }
    }

    /// The same for a whole number.
    pub fn count(name: &'static str, help: &'static str, value: u64) -> Self {
        Self::new(name, help, value as f64)
    }

    /// Adds a label, which tells it from other gauges of its name.
    pub fn with(mut self, label: &'static str, value: &str) -> Self {
        self.labels.push((label, value.into()));
        self
    }
}

/// The gauges of one scrape, with those of one name together.
#[derive(Debug)]
struct Scrape(Vec<Gauge>);

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for family in self.0.chunk_by(|a, b| a.name == b.name) {
            let Gauge { name, help, .. } = family[0];
            // The library adds a counter's suffix itself.
            let (name, kind) = match name.strip_suffix("_total") {
                Some(name) => (name, MetricType::Counter),
                None => (name, MetricType::Gauge),
            };
            let mut encoder = encoder.encode_descriptor(name, help, None, kind)?;
            for &Gauge {
                ref labels, value, ..
            } in family
            {
                let mut sample = encoder.encode_family(labels)?;
                match kind {
                    MetricType::Counter => {
                        sample.encode_counter::<NoLabelSet, _, f64>(&value, None)?
                    }
                    _ => sample.encode_gauge(&value)?,
                }
            }
        }
        Ok(())
    }
}

/// What every server counts. Labels come from the router, never from a request's own text.
#[derive(Debug)]
pub(crate) struct Metrics {
    requests: Family<Labels, Counter>,
    seconds: Family<Labels, Histogram, fn() -> Histogram>,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let histogram: fn() -> _ = || Histogram::new(exponential_buckets(0.001, 2.0, 16));
        Self {
            requests: Family::default(),
            seconds: Family::new_with_constructor(histogram),
        }
    }

    pub(crate) fn record(&self, route: &str, status: u16, took: Duration) {
        let mut labels = vec![("route", route.to_owned())];
        self.seconds
            .get_or_create(&labels)
            .observe(took.as_secs_f64());
        labels.push(("status", status.to_string()));
        self.requests.get_or_create(&labels).inc();
    }

    pub(crate) fn encode(&self, mut gauges: Vec<Gauge>) -> Result<String, fmt::Error> {
        let mut registry = Registry::with_prefix("cbpir");
        registry.register("requests", "Requests answered", self.requests.clone());
        registry.register(
            "request_seconds",
            "Time to answer a request",
            self.seconds.clone(),
        );
        gauges.sort_by_key(|gauge| gauge.name);
        registry.register_collector(Box::new(Scrape(gauges)));
        let mut page = String::new();
        text::encode(&mut page, &registry)?;
        Ok(page)
    }
}
