//! A report as one HTML page that needs no other file.
//!
//! `maud` escapes all that is put into the page, except the style sheet and the plots, which hold
//! only numbers and constant words.

mod chart;
mod plots;
mod sweep;

use bytesize::ByteSize;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use self::chart::Plot;
use crate::{
    Report, Section,
    units::{number, speed, time},
};

/// A table of columns with a longer cell than this holds messages, and takes the page's width.
const WIDE_CELL: usize = 16;

impl Report {
    /// The page, under the heading `title` or else one that names the scheme and the database.
    pub fn page(&self, title: Option<&str>) -> String {
        let subject = format!(
            "{} on {}",
            self.scheme(),
            ByteSize(self.subject.database_bytes)
        );
        document(title.unwrap_or(&subject), self.body())
    }

    fn body(&self) -> Markup {
        // The times are as tall as the last plot, so they go beside it.
        let mut sections = self.sections();
        sections.sort_by_key(|section| !section.has_heading || holds_messages(section));
        html! {
            (self.notices())
            (self.headlines())
            div .panels {
                @for plot in plots::of(self) { (figure(&plot)) }
                @for section in &sections { (table(section, holds_messages(section))) }
            }
        }
    }

    fn notices(&self) -> Markup {
        html! {
            @match self.failure() {
                Some(failure) => p .notice .bad { strong { "Failed. " } (sentence(&failure)) },
                None => p .notice .good {
                    strong { "No wrong answer. " }
                    "Checked " (self.checked) " of " (self.completed) "."
                },
            }
            (warnings(&self.warnings()))
        }
    }

    fn headlines(&self) -> Markup {
        let rates = [
            ("queries a second", number(self.queries_per_second)),
            ("scanned", speed(self.scanned_bytes_per_second)),
        ];
        let times = self.latency.iter().flat_map(|latency| {
            [
                ("p50", latency.p50),
                ("p95", latency.p95),
                ("p99", latency.p99),
                ("max", latency.max),
            ]
        });
        html! {
            dl {
                @for (name, value) in rates { div { dt { (name) } dd { (value) } } }
                @for (name, value) in times {
                    div { dt { (name) " latency" } dd { (time(value)) } }
                }
            }
        }
    }
}

fn document(title: &str, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy"
                    content="default-src 'none'; style-src 'unsafe-inline'";
                title { (title) " · cbpir load" }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                header { p { "cbpir load" } h1 { (title) } }
                main { (body) }
                footer {
                    "Latency runs from when a retrieval was due to the last byte of its "
                    "answer. It is the sum of wait, query and server; decode comes after it."
                }
            }
        }
    };
    page.into_string()
}

fn warnings(all: &[String]) -> Markup {
    html! {
        @for warning in all { p .notice .warning { strong { "Warning: " } (warning) "." } }
    }
}

fn sentence(text: &str) -> String {
    let mut letters = text.chars();
    let first = letters.next().into_iter().flat_map(char::to_uppercase);
    first.chain(letters).chain(['.']).collect()
}

fn figure(plot: &Plot) -> Markup {
    html! {
        figure {
            figcaption {
                h2 { (plot.title) }
                (plot.legend())
            }
            div role="img" aria-label=(plot.title) { (PreEscaped(plot.svg())) }
        }
    }
}

fn holds_messages(section: &Section) -> bool {
    let mut cells = section.rows.iter().flatten();
    section.has_heading && cells.any(|cell| cell.len() > WIDE_CELL)
}

fn table(section: &Section, is_wide: bool) -> Markup {
    let (heading, rows) = section.rows.split_at(usize::from(section.has_heading));
    html! {
        section .columns[section.has_heading] .wide[is_wide] {
            h2 { (section.title) }
            table {
                @for row in heading { thead { tr { @for cell in row { th { (cell) } } } } }
                @for row in rows {
                    tr { th { (row[0]) } @for cell in &row[1..] { td { (cell) } } }
                }
            }
        }
    }
}
