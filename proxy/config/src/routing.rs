//! `[announce]` and `[on_net]`: what a node tells the host's routing daemon, and learns from it.

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::{IpNet, ipv4_mask_to_prefix};
use serde::Deserialize;

use crate::text::List;
use crate::{Problem, values};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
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
pub struct OnNet {
    pub file: Option<PathBuf>,
    /// One of the kernel's routing tables.
    pub table: Option<u32>,
}

impl OnNet {
    /// The prefixes that the file has now.
    pub fn read_file(&self) -> Result<Vec<IpNet>, Problem> {
        let Some(file) = &self.file else { return Ok(Vec::new()) };
        prefixes(&List::read(file)?)
    }
}

fn prefixes(list: &List) -> Result<Vec<IpNet>, Problem> {
    let mut found = Vec::new();
    for (number, line) in list.entries(|line| line.split('#').next().unwrap_or_default())? {
        let wrong = |cause: String| {
            list.problem(number, cause)
                .help("write one on each line, such as 198.51.100.0/24; a comment starts with #")
        };
        let words = line.split(|letter: char| letter.is_whitespace() || ",;".contains(letter));
        let words = Vec::from_iter(words.filter(|word| !word.is_empty()));
        for word in &words {
            if word.rsplit('/').next().is_some_and(is_mask) {
                return Err(wrong(format!(
                    "{word:?} is a netmask or has one, and a prefix needs a length"
                )));
            }
            let prefix = values::network(word);
            found.push(prefix.ok_or_else(|| wrong(format!("{word:?} is not a prefix")))?);
        }
        if let [first, last] = words[..]
            && is_range(first, last)
        {
            return Err(wrong(format!("{first} and {last} look like the ends of a range")));
        }
    }
    Ok(found)
}

/// Such as 255.255.255.0, or the 0.0.0.255 of an access list. Either would pass for a host's address.
fn is_mask(word: &str) -> bool {
    let is_netmask = |mask: Ipv4Addr| ipv4_mask_to_prefix(mask).is_ok();
    word.parse().is_ok_and(|mask: Ipv4Addr| is_netmask(mask) || is_netmask(!mask))
}

/// Whether two addresses begin and end blocks of 16 or more, as a registry's export has them.
fn is_range(first: &str, last: &str) -> bool {
    let bits = |word: &str| match word.parse().ok()? {
        IpAddr::V4(address) => Some(u128::from(address.to_bits())),
        IpAddr::V6(address) => Some(address.to_bits()),
    };
    let (Some(first), Some(last)) = (bits(first), bits(last)) else { return false };
    first < last && first % 16 == 0 && last % 16 == 15
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::tests::as_saved;

    fn read(bytes: &[u8]) -> Result<Vec<IpNet>, Problem> {
        prefixes(&List::of("net", bytes)?)
    }

    #[test]
    fn file_has_the_same_prefixes_however_it_is_saved() {
        let expected = ["10.0.0.0/8", "192.0.2.1/32", "192.0.2.9/32", "2001:db8::/32"]
            .map(|text| text.parse::<IpNet>().unwrap());
        for bytes in
            as_saved("# ours\n10.0.0.0/8#a\n192.0.2.1, 192.0.2.9; # two\n\n\t2001:db8::/32")
        {
            assert_eq!(read(&bytes).unwrap(), expected);
        }
    }

    #[test]
    fn line_that_would_be_misread_is_named() {
        for (line, cause) in [
            ("10/8", "\"10/8\" is not a prefix"),
            ("198.51.100.0 255.255.255.0", "\"255.255.255.0\" is a netmask"),
            (
                "198.51.100.0/255.255.255.0",
                "\"198.51.100.0/255.255.255.0\" is a netmask or has one",
            ),
            ("198.51.100.0 0.0.0.255", "\"0.0.0.255\" is a netmask"),
            ("198.51.100.0,198.51.102.255", "198.51.100.0 and 198.51.102.255 look like the ends"),
            ("2001:db8:: 2001:db8::ffff", "2001:db8:: and 2001:db8::ffff look like the ends"),
        ] {
            let problem = read(format!("10.0.0.0/8\r{line}").as_bytes()).unwrap_err();
            assert!(problem.cause.starts_with(&format!("net, line 2: {cause}")), "{problem}");
        }
    }
}
