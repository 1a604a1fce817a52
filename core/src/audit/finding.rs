//! What an attack reports.

use std::{fmt, time::Instant};

use serde::Serialize;

/// A way to read the index from a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Attack {
    /// Bordage and Lavauzelle's: compares the ranks of a half without each `Q_j`.
    Subquery,
    /// Looks for the one `Q_j` that is no linear combination of the others.
    Linear,
    /// An attack on a lattice scheme, by its name.
    #[serde(untagged)]
    Lattice(&'static str),
}

/// How much of a query an attack was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum View {
    /// All of it, as one operator sees it.
    Whole,
    /// Q₁ alone.
    FirstHalf,
    /// Q₂ alone.
    SecondHalf,
}

/// What came of an attack. No verdict says that a query is private, since no attack can show that.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "verdict", rename_all = "snake_case")]
pub enum Verdict {
    /// Exactly one column stands out.
    Found {
        /// The column that the query asks for.
        column: u64,
    },
    /// The attack had all that it needs, and no column stands out.
    NothingFound,
    /// The attack cannot work on this query, so it says nothing either way.
    Inconclusive {
        /// Why not.
        reason: String,
    },
}

/// One attack on one query.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Finding {
    /// The attack.
    pub attack: Attack,
    /// What it was given.
    pub view: View,
    /// What came of it.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// How long it took. The attacks on a lattice scheme share their work, and so their time.
    pub seconds: f64,
}

impl Finding {
    pub(crate) fn timed(attack: Attack, view: View, run: impl FnOnce() -> Verdict) -> Self {
        let start = Instant::now();
        let verdict = run();
        let seconds = start.elapsed().as_secs_f64();
        Self {
            attack,
            view,
            verdict,
            seconds,
        }
    }

    /// Runs named attacks on a whole query that share their work, and so their time.
    pub(crate) fn timed_together(run: impl FnOnce() -> Vec<(&'static str, Verdict)>) -> Vec<Self> {
        let start = Instant::now();
        let verdicts = run();
        let seconds = start.elapsed().as_secs_f64();
        let finding = |(name, verdict)| Self {
            attack: Attack::Lattice(name),
            view: View::Whole,
            verdict,
            seconds,
        };
        verdicts.into_iter().map(finding).collect()
    }
}

impl Verdict {
    pub(crate) fn too_few_columns(needed: u64) -> Self {
        let reason = format!("needs {needed} columns or more");
        Self::Inconclusive { reason }
    }
}

impl fmt::Display for Attack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Subquery => "subquery",
            Self::Linear => "linear",
            Self::Lattice(name) => name,
        })
    }
}

impl fmt::Display for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Whole => "whole query",
            Self::FirstHalf => "Q1 alone",
            Self::SecondHalf => "Q2 alone",
        })
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Found { column } => f.pad(&format!("found column {column}")),
            Self::NothingFound => f.pad("nothing found"),
            Self::Inconclusive { reason } => f.pad(&format!("inconclusive: {reason}")),
        }
    }
}
