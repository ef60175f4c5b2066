//! The command line: which parts, rows and servers, and for how long.

use std::sync::LazyLock;

use crate::PARTS;
use crate::rows::{ROWS, Row};
use crate::servers::Kind;

pub struct Arguments {
    /// Of the main table.
    pub rows: Vec<Row>,
    pub parts: Vec<fn()>,
    pub kinds: Vec<Kind>,
    pub rounds: Option<usize>,
    /// Of a turn under h2load, or of handshakes.
    pub seconds: Option<f64>,
}

pub fn given() -> &'static Arguments {
    static GIVEN: LazyLock<Arguments> = LazyLock::new(|| {
        let rounds = std::env::var("OFFRAMP_ROUNDS").map(|rounds| format!("rounds={rounds}"));
        let words = std::env::args().skip(1).filter(|word| word != "--bench");
        parse(&Vec::from_iter(rounds.into_iter().chain(words))).unwrap_or_else(|word| {
            eprintln!("error: `{word}` is not understood\n{}", usage());
            std::process::exit(2)
        })
    });
    &GIVEN
}

/// Fails with the first word that means nothing.
fn parse(words: &[String]) -> Result<Arguments, &str> {
    let mut rounds = None;
    let mut seconds = None;
    for word in words.iter().map(String::as_str) {
        if let Some(value) = word.strip_prefix("rounds=") {
            rounds = Some(value.parse().ok().filter(|value| *value > 0).ok_or(word)?);
        } else if let Some(value) = word.strip_prefix("seconds=") {
            seconds =
                Some(value.parse().ok().filter(|value| (0.01..=60.0).contains(value)).ok_or(word)?);
        } else if !is_name(word) {
            return Err(word);
        }
    }
    let has = |name: &str| words.iter().any(|word| word == name);
    let is_wanted = |row: &Row| has("all") || words.iter().any(|word| row.answers_to(word));
    let mut rows: Vec<Row> = ROWS.into_iter().filter(is_wanted).collect();
    let parts = PARTS.into_iter().filter(|(name, _)| has("all") || has(name));
    let parts: Vec<fn()> = parts.map(|(_, part)| part).collect();
    if rows.is_empty() && parts.is_empty() {
        rows = ROWS.into();
    }
    let mut kinds: Vec<Kind> = Kind::ALL.into_iter().filter(|kind| has(&kind.word())).collect();
    if kinds.is_empty() {
        kinds = Kind::ALL.into();
    }
    Ok(Arguments { rows, parts, kinds, rounds, seconds })
}

fn is_name(word: &str) -> bool {
    word == "all"
        || ROWS.iter().any(|row| row.answers_to(word))
        || PARTS.iter().any(|(name, _)| *name == word)
        || Kind::ALL.iter().any(|kind| kind.word() == word)
}

fn usage() -> String {
    format!(
        "usage: cargo xtask bench [all | ROW | GROUP | PART | SERVER | rounds=N | seconds=S]...\n\n\
         With no row, group or part it runs the main table, and with no server all of them.\n  \
         rows:    {}\n  groups:  table hits tls h2 relay\n  parts:   {}\n  servers: {}",
        ROWS.map(|row| row.word).join(" "),
        PARTS.map(|(name, _)| name).join(" "),
        Kind::ALL.map(Kind::word).join(" "),
    )
}
