//! The page of several runs: how much each scheme took, and then each run by itself.

use bytesize::ByteSize;
use maud::html;

use super::{document, figure, plots, table, warnings};
use crate::Sweep;

impl Sweep {
    /// The page, under the heading `title` or else one that names the database's size.
    pub fn page(&self, title: Option<&str>) -> String {
        if let Some(run) = self.only() {
            return run.page(title);
        }
        let size = ByteSize(self.first().subject.database_bytes);
        let subject = format!("How much the cluster takes on {size}");
        let body = html! {
            @if let Some(failure) = self.failure() {
                p .notice .bad { strong { "Failed. " } (failure) "." }
            }
            (warnings(&self.warnings()))
            dl .findings {
                @for series in &self.series {
                    div {
                        dt { (series.name()) }
                        dd {
                            @match series.best() {
                                Some(best) => { (best.rate_in_words()) }
                                None => "none held",
                            }
                        }
                        dd .note { (series.finding()) }
                    }
                }
            }
            div .panels {
                @for plot in plots::of_sweep(self) { (figure(&plot)) }
                (table(&self.conditions(), false))
                (table(&self.results(), true))
            }
            @for (name, run) in self.named_runs() {
                details { summary { (name) } (run.body()) }
            }
        };
        document(title.unwrap_or(&subject), body)
    }
}
