//! Text with variables in it, such as `https://{host}{target}`. What a client has sent stays text.

use std::io::Write;
use std::net::IpAddr;
use std::str::FromStr;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use serde::{Deserialize, Serialize};

use crate::url::path_of;

const NAMES: [&str; 7] = ["client", "scheme", "host", "method", "path", "query", "target"];

/// These could end a quoted string or a link, or pass for a slash.
const IN_URL: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\').add(b'#').add(b'\'');
/// These could begin another member or parameter.
const IN_FIELD: &AsciiSet = &IN_URL.add(b',').add(b';');
const IN_PARAMETER: &AsciiSet = &IN_FIELD.add(b'&').add(b'=').add(b'?').add(b'+').add(b'%');

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    Literal(String),
    Variable(&'static str),
}

/// A brace begins a variable only if a word and another brace follow, so JSON can stand as it is.
pub fn parts(text: &str, names: &[&'static str]) -> Result<Vec<Part>, String> {
    let (mut parts, mut literal, mut rest) = (Vec::new(), String::new(), text);
    while let Some((before, after)) = rest.split_once('{') {
        literal.push_str(before);
        let is_word = |word: &str| {
            !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_')
        };
        let Some((word, after)) = after.split_once('}').filter(|(word, _)| is_word(word)) else {
            literal.push('{');
            rest = after;
            continue;
        };
        let name = names.iter().find(|name| **name == word);
        let name = name.ok_or_else(|| {
            format!("there is no variable {{{word}}}; use one of {{{}}}", names.join("}, {"))
        })?;
        parts.extend([Part::Literal(std::mem::take(&mut literal)), Part::Variable(name)]);
        rest = after;
    }
    parts.push(Part::Literal(literal + rest));
    Ok(parts)
}

/// What one request gives the variables.
#[derive(Clone, Copy)]
pub struct Variables<'a> {
    pub client: IpAddr,
    pub scheme: &'a str,
    pub host: &'a str,
    pub method: &'a str,
    pub target: &'a [u8],
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Text {
    written: String,
    parts: Vec<Part>,
}

impl Text {
    pub fn as_written(&self) -> &str {
        &self.written
    }

    pub fn is_fixed(&self) -> bool {
        self.parts.len() == 1
    }

    pub fn has_client(&self) -> bool {
        self.parts.contains(&Part::Variable("client"))
    }

    pub fn for_field(&self, variables: &Variables<'_>) -> Vec<u8> {
        let mut value = Vec::new();
        self.write_field(variables, &mut value);
        value
    }

    /// The same, at the end of `out`.
    pub fn write_field(&self, variables: &Variables<'_>, out: &mut Vec<u8>) {
        self.fill(variables, false, out);
    }

    /// A client's path cannot make it lead to another host.
    pub fn for_location(&self, variables: &Variables<'_>) -> Vec<u8> {
        let mut location = Vec::new();
        self.fill(variables, true, &mut location);
        let slashes = location.iter().take_while(|byte| **byte == b'/').count();
        if slashes > 1 && !self.written.starts_with("//") {
            location.drain(1..slashes);
        }
        location
    }

    fn fill(&self, variables: &Variables<'_>, is_url: bool, filled: &mut Vec<u8>) {
        let Variables { client, scheme, host, method, target } = *variables;
        let query_at = || path_of(target).len();
        let mut unfit = if is_url { IN_URL } else { IN_FIELD };
        for part in &self.parts {
            let value = match part {
                Part::Literal(text) if text.is_empty() => continue,
                Part::Literal(text) => {
                    filled.extend_from_slice(text.as_bytes());
                    if is_url && text.contains('?') {
                        unfit = IN_PARAMETER;
                    }
                    continue;
                }
                Part::Variable("client") => {
                    write_address(filled, client);
                    continue;
                }
                Part::Variable("scheme") => scheme.as_bytes(),
                Part::Variable("host") => host.as_bytes(),
                Part::Variable("method") => method.as_bytes(),
                Part::Variable("path") => &target[..query_at()],
                Part::Variable("query") => &target[query_at()..],
                Part::Variable(_) => target,
            };
            percent_encode(value, unfit)
                .for_each(|piece| filled.extend_from_slice(piece.as_bytes()));
        }
    }
}

/// As `Display` does, which for IPv4 takes ten times as long.
pub fn write_address(out: &mut Vec<u8>, address: IpAddr) {
    let IpAddr::V4(address) = address else {
        // Writing to a vector cannot fail.
        let _ = write!(out, "{address}");
        return;
    };
    for octet in address.octets() {
        if octet >= 100 {
            out.push(b'0' + octet / 100);
        }
        if octet >= 10 {
            out.push(b'0' + octet / 10 % 10);
        }
        out.extend_from_slice(&[b'0' + octet % 10, b'.']);
    }
    out.pop();
}

impl FromStr for Text {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains(|letter: char| letter.is_ascii_control() && letter != '\t') {
            return Err(format!(
                "{text:?} has a line break or another control character, which no field may have"
            ));
        }
        let written = text.trim().to_owned();
        Ok(Self { parts: parts(&written, &NAMES)?, written })
    }
}

impl TryFrom<String> for Text {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Text> for String {
    fn from(text: Text) -> Self {
        text.written
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(target: &[u8]) -> Variables<'_> {
        Variables {
            client: [192, 0, 2, 7].into(),
            scheme: "http",
            host: "a.example",
            method: "GET",
            target,
        }
    }

    #[test]
    fn address_is_written_as_it_is_displayed() {
        let all = (0..=255).map(|octet| IpAddr::from([octet, 255 - octet, octet / 2, octet]));
        for address in all.chain([IpAddr::from([255; 4]), IpAddr::from([1_u16; 8])]) {
            let mut written = Vec::new();
            write_address(&mut written, address);
            assert_eq!(written, address.to_string().as_bytes());
        }
    }

    #[test]
    fn clients_text_stays_text() {
        let locations: [(&str, &[u8], &str); 6] = [
            ("https://{host}{target}", b"/a%20b;c?d=e&f", "https://a.example/a%20b;c?d=e&f"),
            ("{path}/", b"//other.example", "/other.example/"),
            ("{path}/", b"/\\other.example", "/%5Cother.example/"),
            ("https://b.example{query}", b"/?@other.example", "https://b.example?@other.example"),
            ("/login?next={target}", b"/a?b=1&next=x#y", "/login?next=/a%3Fb%3D1%26next%3Dx%23y"),
            ("{path}", b"/{client}\xe9\"", "/{client}%E9%22"),
        ];
        for (text, target, expected) in locations {
            assert_eq!(
                text.parse::<Text>().unwrap().for_location(&of(target)),
                expected.as_bytes(),
                "{expected}"
            );
        }
        let field: Text = "last={path}; {\"from\":\"{client}\"}".parse().unwrap();
        assert_eq!(
            field.for_field(&of(b"/;Domain=x,\"")),
            b"last=/%3BDomain=x%2C%22; {\"from\":\"192.0.2.7\"}"
        );
    }
}
