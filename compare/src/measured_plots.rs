//! The plots of what was measured. The left panel leaves out what is paid once for each table,
//! and the right shows it.

use crate::{
    Database, Measurements, Plot, PreparationCost, SchemeCost,
    axis::Scale,
    paper::{AMORTIZED_OVER, RATE},
    plot::{Curve, Look, Panel},
};

const CBCPIR: (&str, Look) = ("cbcpir", Look::CBCPIR);
const PACKED: (&str, Look) = ("packed", Look::PACKED);
const XPIR: (&str, Look) = ("xpir", Look::XPIR);
const SIMPLEPIR: (&str, Look) = ("simplepir", Look::SIMPLEPIR);
const EACH_SCHEME: [(&str, Look); 4] = [CBCPIR, XPIR, SIMPLEPIR, PACKED];

impl Measurements {
    /// Traffic, rate and server time as the database grows.
    pub fn plots(&self) -> Vec<Plot> {
        vec![self.traffic(), self.rate(), self.server_time()]
    }

    /// One line that says what ran, and on what.
    pub fn conditions(&self) -> String {
        let cores = if self.cores == 1 { "core" } else { "cores" };
        format!(
            "Measured with {} kernels on {} {cores}: {} workers, records of {} bytes, cbcpir {}. \
             Every answer was checked.",
            self.kernel, self.cores, self.workers, self.record_size, self.params
        )
    }

    /// The bytes of a record for each byte of `cost`'s query and answer.
    pub fn rate_of(&self, cost: &SchemeCost) -> f64 {
        self.record_size as f64 / cost.traffic_bytes() as f64
    }

    fn traffic(&self) -> Plot {
        let whole = self.whole_database(|bytes| bytes);
        let mut each = self.schemes(&EACH_SCHEME, |cost| cost.traffic_bytes() as f64);
        each.push(whole.clone());
        let mut once = self.preparations(|cost| cost.download_bytes as f64);
        once.push(whole);
        self.plot(
            "measured-traffic",
            "traffic",
            ("Traffic (lower is better)", Scale::Bytes),
            [
                Panel::new("Each retrieval: query and answer", each),
                Panel::new("Once for each client: the download", once),
            ],
        )
    }

    fn rate(&self) -> Plot {
        let record = self.record_size as f64;
        let panel = |title, simplepir: Vec<Curve>| {
            let hintless = self.schemes(&[CBCPIR, XPIR, PACKED], |cost| self.rate_of(cost));
            let whole = self.whole_database(|bytes| record / bytes);
            Panel::new(title, [hintless, simplepir, vec![whole]].concat())
        };
        let with_hint = |label: String, look, queries: f64| {
            self.curve(label, look, |database| {
                let cost = cost_of(database, SIMPLEPIR.0)?;
                let hint = cost.preparation?.download_bytes as f64;
                Some(record / (cost.traffic_bytes() as f64 + hint / queries))
            })
        };
        let without = self.schemes(&[SIMPLEPIR], |cost| self.rate_of(cost));
        let shared = format!("simplepir (hint over {AMORTIZED_OVER} queries)");
        let with = vec![
            with_hint(shared, Look::HINT_SHARED, AMORTIZED_OVER),
            with_hint("simplepir (hint over 1 query)".into(), Look::HINT, 1.0),
        ];
        self.plot(
            "measured-rate",
            "rate",
            (RATE, Scale::Number),
            [
                panel("Without the hint", without),
                panel("With the hint", with),
            ],
        )
    }

    fn server_time(&self) -> Plot {
        let each = self.schemes(&EACH_SCHEME, |cost| cost.best.server_seconds);
        let once = self.preparations(|cost| cost.seconds);
        self.plot(
            "measured-server-time",
            "server time",
            ("Time (lower is better)", Scale::Seconds),
            [
                Panel::new("Each retrieval: waiting for the cluster", each),
                Panel::new("Once for each table: preparing it", once),
            ],
        )
    }

    fn plot(
        &self,
        name: &'static str,
        subject: &str,
        (y_label, y_scale): (&'static str, Scale),
        panels: [Panel; 2],
    ) -> Plot {
        Plot {
            name,
            title: format!("cbpir's schemes through a cluster: measured {subject}"),
            x_label: "Size of the database",
            y_label,
            panels,
            note: self.conditions(),
            scales: [Scale::Bytes, y_scale],
        }
    }

    fn schemes(&self, schemes: &[(&str, Look)], y: impl Fn(&SchemeCost) -> f64) -> Vec<Curve> {
        let curve = |&(name, look): &(&str, Look)| {
            self.curve(name, look, |database| cost_of(database, name).map(&y))
        };
        schemes.iter().map(curve).collect()
    }

    fn preparations(&self, y: impl Fn(PreparationCost) -> f64) -> Vec<Curve> {
        let curve = |(name, look): (&str, Look)| {
            self.curve(name, look, |database| {
                cost_of(database, name)?.preparation.map(&y)
            })
        };
        let curves = EACH_SCHEME.into_iter().map(curve);
        curves.filter(|curve| !curve.points.is_empty()).collect()
    }

    /// The plain way to hide the index, which a scheme has to beat.
    fn whole_database(&self, y: impl Fn(f64) -> f64) -> Curve {
        let label = "downloading the whole database";
        self.curve(label, Look::WHOLE_DATABASE, |database| {
            Some(y(database.bytes as f64))
        })
    }

    fn curve(
        &self,
        label: impl Into<String>,
        look: Look,
        y: impl Fn(&Database) -> Option<f64>,
    ) -> Curve {
        let point = |database: &Database| Some((database.bytes as f64, y(database)?));
        Curve::new(label, look, self.databases.iter().filter_map(point))
    }
}

fn cost_of<'a>(database: &'a Database, scheme: &str) -> Option<&'a SchemeCost> {
    let mut costs = database.schemes.iter();
    costs.find(|cost| cost.best.scheme == scheme)
}
