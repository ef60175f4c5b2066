//! `[announce]` and `[on_net]`: what a node tells the host's routing daemon, and learns from it.

use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;

use crate::{Problem, Saved, values};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct Announce {
    /// It has the addresses while the node is in service.
    pub interface: String,
    /// Each with the length of the prefix to announce. None stands for all that the node listens on.
    #[serde(deserialize_with = "values::networks")]
    pub addresses: Vec<IpNet>,
    /// How long a node that stops takes clients after it has withdrawn them.
    #[serde(deserialize_with = "values::duration")]
    pub linger: Duration,
}

impl Default for Announce {
    fn default() -> Self {
        Self { interface: "anycast0".into(), addresses: Vec::new(), linger: Duration::from_secs(2) }
    }
}

/// Where to find more prefixes than `forwarding.on_net` lists.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[non_exhaustive]
pub struct OnNet {
    pub file: Option<PathBuf>,
    /// One of the kernel's routing tables.
    pub table: Option<u32>,
}

impl OnNet {
    /// The prefixes that the file has now.
    pub fn read_file(&self) -> Result<Vec<IpNet>, Problem> {
        let Some(file) = &self.file else { return Ok(Vec::new()) };
        prefixes(&Saved::read(file)?.text).map_err(|(line, word)| {
            Problem::new(format!("{}, line {line}: {word:?} is not a prefix", file.display()))
                .help("write one on each line, such as 198.51.100.0/24; a comment starts with #")
        })
    }
}

/// The error is a line's number, and the word on it that is none.
fn prefixes(text: &str) -> Result<Vec<IpNet>, (usize, String)> {
    let mut found = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        let listed = line.split('#').next().unwrap_or_default();
        let words = listed.split(|letter: char| letter.is_whitespace() || ",;".contains(letter));
        for word in words.filter(|word| !word.is_empty()) {
            found.push(values::network(word).ok_or_else(|| (number, word.to_owned()))?);
        }
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn file_has_prefixes_among_comments_and_a_bad_word_is_named_with_its_line() {
        let listed = prefixes("# ours\r\n10.0.0.0/8, 192.0.2.1; # two\n\n\t2001:db8::/32").unwrap();
        assert_eq!(
            listed,
            ["10.0.0.0/8", "192.0.2.1/32", "2001:db8::/32"]
                .map(|text| text.parse::<IpNet>().unwrap())
        );
        assert_eq!(prefixes("10.0.0.0/8\n10/8"), Err((2, "10/8".into())));
    }
}
