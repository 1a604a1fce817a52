//! Prometheus metrics.

use std::{fmt, time::Duration};

use prometheus_client::{
    encoding::text,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::ConstGauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

/// A figure that a server reads off its own state when it is scraped.
#[derive(Clone, Copy, Debug)]
pub struct Gauge {
    /// The name, without the `cbpir_` prefix. One that ends in `_total` is a counter.
    pub name: &'static str,
    /// What it measures.
    pub help: &'static str,
    /// Its value now.
    pub value: f64,
}

type Labels = Vec<(&'static str, String)>;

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

    pub(crate) fn encode(&self, gauges: &[Gauge]) -> Result<String, fmt::Error> {
        let mut registry = Registry::with_prefix("cbpir");
        registry.register("requests", "Requests answered", self.requests.clone());
        registry.register(
            "request_seconds",
            "Time to answer a request",
            self.seconds.clone(),
        );
        for gauge in gauges {
            // The library adds a counter's suffix itself.
            match gauge.name.strip_suffix("_total") {
                Some(name) => registry.register(name, gauge.help, ConstCounter::new(gauge.value)),
                None => registry.register(gauge.name, gauge.help, ConstGauge::new(gauge.value)),
            }
        }
        let mut page = String::new();
        text::encode(&mut page, &registry)?;
        Ok(page)
    }
}
