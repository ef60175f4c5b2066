//! Errors for the operator: what is wrong, and what to do about it.

use std::fmt;
use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use tracing::warn;

/// Why a node cannot start, or a config cannot be used.
/// Its fields are part of the take-over exchange.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub cause: String,
    pub help: Option<String>,
}

impl Problem {
    pub fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), help: None }
    }

    pub fn unreadable(file: &Path, why: impl fmt::Display) -> Self {
        Self::new(format!("could not read {}: {why}", file.display()))
    }

    #[must_use]
    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    /// One problem that prints as `first` and then this, each on its own `error:` line.
    #[must_use]
    pub fn after(self, first: Self) -> Self {
        Self { cause: format!("{first}\nerror: {}", self.cause), ..self }
    }

    pub fn all(problems: Vec<Self>) -> Result<(), Self> {
        problems.into_iter().rev().reduce(Self::after).map_or(Ok(()), Err)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)?;
        self.help.iter().try_for_each(|help| write!(f, "\nhelp:  {help}"))
    }
}

impl std::error::Error for Problem {}

/// An error with its sources, on one line.
pub fn chain(error: &(dyn std::error::Error + 'static)) -> String {
    let errors = std::iter::successors(Some(error), |error| error.source());
    errors.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

/// Logs a warning that could come with every request, at most once a minute.
pub fn warn_rarely(message: String) {
    static LOGGED: LazyLock<Cache<String, Instant>> = LazyLock::new(|| Cache::new(256));
    if LOGGED.get(&message).is_none_or(|logged| logged.elapsed() > Duration::from_secs(60)) {
        warn!("{message}");
        LOGGED.insert(message, Instant::now());
    }
}
