//! Reads a config file and the secrets that it names. Each error gives its line.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use toml::de::{DeTable, DeValue};

use super::validate::{Invalid, validate};
use super::{Admin, Config, Saved, Site};
use crate::route::Route;
use crate::secrets::{read_key, read_token};
use crate::{OriginUrl, Pages, Problem, Trust, pem};

/// nginx's directives, each with the key that stands for it here.
const OF_NGINX: [(&str, &str); 4] = [
    ("proxy_pass", "origin"),
    ("server_name", "hosts"),
    ("location", "route"),
    ("gzip", "compress"),
];

impl Config {
    /// A node reads its file with `offramp_proxy::config::load`, which adds the checks that need Redis or TLS.
    pub fn load(file: &Path) -> Result<Self, Problem> {
        Self::parse(&Saved::read(file)?.text, file)
    }

    /// `file` is where `text` is from, or will go.
    pub fn parse(text: &str, file: &Path) -> Result<Self, Problem> {
        let at = |offset: Option<usize>, problem: Problem| located(file, text, offset, problem);
        if text.contains('\0') {
            let problem = Problem::new("this is not text, or is UTF-16 with no byte-order mark");
            return Err(at(None, problem.help("save it as UTF-8")));
        }

        let mut config: Self = toml::from_str(text).map_err(|error| {
            let offset = error.span().map(|span| span.start);
            let problem = explain(error.message());
            let disguised = offset.and_then(|offset| lookalike(text, offset, &problem));
            at(offset, disguised.unwrap_or(problem))
        })?;
        validate(&config)
            .and_then(|()| config.read_files(file.parent().unwrap_or(Path::new(""))))
            .map_err(|Invalid { key, problem }| at(offset_of(text, &key), problem))?;
        Ok(Self { source: Some((file.into(), text.into())), ..config })
    }

    /// Puts the file's name and the line of `key`, such as `site.1.agent`, before a problem.
    pub fn blame(&self, key: &str, problem: Problem) -> Problem {
        match self.source() {
            Some((file, text)) => located(file, text, offset_of(text, key), problem),
            None => problem,
        }
    }

    fn read_files(&mut self, folder: &Path) -> Result<(), Invalid> {
        let resolve = |file: &mut PathBuf| *file = folder.join(&file);
        resolve(&mut self.node.state_dir);
        resolve(&mut self.node.pin_dir);
        self.log.access.iter_mut().filter(|file| *file != Path::new("-")).for_each(resolve);
        self.on_net.file.iter_mut().for_each(resolve);
        self.on_net.read_file().map_err(under("on_net.file"))?;
        if let Some(pages) = &self.errors.pages {
            self.errors.loaded = Pages::load(&folder.join(pages)).map_err(under("errors.pages"))?;
        }
        for (index, site) in self.sites.iter_mut().map(Arc::make_mut).enumerate() {
            let Site { origins, origin_name, origin_ca_file, cert_files, key_files, .. } = site;
            origin_ca_file.iter_mut().chain(cert_files).chain(key_files).for_each(resolve);
            let at = format!("site.{index}");
            settle_origins(origins, origin_name, origin_ca_file, site.origin_http2, &at)?;
            for (index, route) in site.routes.iter_mut().enumerate() {
                let Route { origins, origin_name, origin_ca_file, origin_http2, .. } = route;
                origin_ca_file.iter_mut().for_each(resolve);
                let (at, is_http2) = (format!("{at}.route.{index}"), origin_http2.unwrap_or(false));
                settle_origins(origins, origin_name, origin_ca_file, is_http2, &at)?;
                if let Some(signed) = &mut route.signed {
                    signed.read_keys(folder, &format!("{at}.signed"))?;
                }
            }
        }
        if let Some(file) = &mut self.acme.ca_file {
            resolve(file);
            read_authorities(file).map_err(under("acme.ca_file"))?;
        }
        if let Some(cluster) = &mut self.cluster {
            let file = folder.join(&cluster.secret_file);
            cluster.secret = read_key(&file).map_err(under("cluster.secret_file"))?;
        }
        if let Some(admin) = &mut self.admin {
            let read = |file: &PathBuf| read_token(&folder.join(file));
            admin.token = read(&admin.token_file).map_err(under("admin.token_file"))?;
            let (key, viewer) = ("admin.read_only_token_file", &admin.read_only_token_file);
            admin.read_only_token = viewer.as_ref().map(read).transpose().map_err(under(key))?;
            if admin.read_only_token.as_ref() == Some(&admin.token) {
                return Err(Invalid::new(key, "the two tokens are the same"));
            }
            admin.cert_file.iter_mut().chain(&mut admin.key_file).for_each(resolve);
        }
        Ok(())
    }
}

fn located(file: &Path, text: &str, offset: Option<usize>, problem: Problem) -> Problem {
    let line = offset.map(|offset| text.bytes().take(offset).filter(|b| *b == b'\n').count() + 1);
    let line = line.map(|line| format!(", line {line}")).unwrap_or_default();
    Problem { cause: format!("{}{line}: {}", file.display(), problem.cause), ..problem }
}

/// Blames a key of the config for a problem with the file that it names.
fn under(key: &str) -> impl FnOnce(Problem) -> Invalid {
    move |problem| Invalid { key: key.into(), problem }
}

/// Gives each origin what the keys beside it say.
fn settle_origins(
    origins: &mut [OriginUrl],
    name: &Option<String>,
    ca_file: &Option<PathBuf>,
    is_http2: bool,
    at: &str,
) -> Result<(), Invalid> {
    let authorities = ca_file.as_deref().map(read_authorities).transpose();
    let authorities = authorities.map_err(under(&format!("{at}.origin_ca_file")))?;
    let trust = Arc::new(Trust { name: name.clone(), authorities });
    for origin in origins {
        origin.trust = origin.trust.as_ref().map(|_| trust.clone());
        origin.is_http2 = is_http2;
    }
    Ok(())
}

fn read_authorities(file: &Path) -> Result<Vec<u8>, Problem> {
    let pem = fs::read(file).map_err(|error| Problem::unreadable(file, error))?;
    if pem::blocks(&pem).iter().any(|block| block.is_certificate() && block.der.is_none()) {
        return Err(Problem::unreadable(file, "one of its certificates is damaged or cut short"));
    }
    Ok(pem)
}

impl Admin {
    /// The default port, with the token in `file`.
    pub fn with_token_from(file: &Path) -> Result<Self, Problem> {
        let token = read_token(file).map_err(|problem| Problem::new(problem.cause))?;
        Ok(Self { token, ..Self::default() })
    }
}

/// Puts serde's message in the file's terms, and suggests the nearest known word.
fn explain(message: &str) -> Problem {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let kind = match message {
        _ if message.starts_with("unknown field") => "key",
        _ if message.starts_with("unknown variant") => "value",
        _ => {
            return Problem::new(
                message
                    .replace("missing field", "missing key")
                    .replace("u32", "a count")
                    .replace("u16", "a port")
                    .replace("u8", "a count up to 255")
                    .replace("usize", "a count"),
            );
        }
    };
    let unknown = quoted.next().unwrap_or_default();
    let known: Vec<&str> = quoted.collect();
    let distance = |word: &&&str| strsim::damerau_levenshtein(word, &unknown.to_ascii_lowercase());
    let problem = Problem::new(format!("unknown {kind} `{unknown}`"));
    let meant = OF_NGINX.iter().find(|(theirs, ours)| *theirs == unknown && known.contains(ours));
    let is_near = |word: &&&str| {
        distance(word) <= unknown.len().div_ceil(2)
            || word.contains(unknown)
            || unknown.contains(**word)
    };
    let nearest = known.iter().filter(is_near).min_by_key(distance).copied();
    match meant.map(|(_, ours)| *ours).or(nearest) {
        Some(nearest) if kind == "key" => problem.help(format!("did you mean `{nearest}`?")),
        _ => problem.help(format!("this version knows: {}", known.join(", "))),
    }
}

/// Names a character that passes for another, or for none, on the line of the error at `offset`.
/// Text that is pasted from a web page or a word processor has them.
fn lookalike(text: &str, offset: usize, problem: &Problem) -> Option<Problem> {
    let start = text.get(..offset)?.rfind('\n').map_or(0, |end| end + 1);
    let line = text[start..].lines().next()?;
    // A comment may have any.
    let comment = line.get(offset - start..)?.find('#').map(|at| at + offset - start);
    let letters = line[..comment.unwrap_or(line.len())].chars();
    letters.zip(1..).find_map(|(letter, column)| {
        let (name, cure) = match letter {
            '\u{a0}' | '\u{2007}' | '\u{202f}' => {
                ("a no-break space", "type a plain space in its place")
            }
            '\u{2018}'..='\u{201f}' => ("a curly quote", "type a straight quote in its place"),
            '\u{2010}'..='\u{2015}' | '\u{2212}' => {
                ("a typographic dash", "type a hyphen in its place")
            }
            '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {
                ("an invisible character", "delete it")
            }
            _ if letter.is_whitespace() && !letter.is_ascii() => {
                ("an unusual space", "type a plain space in its place")
            }
            _ => return None,
        };
        let found = format!("column {column} has {name} (U+{:04X})", u32::from(letter));
        Some(Problem::new(format!("{found}: {}", problem.cause)).help(cure))
    })
}

/// Where a key such as `site.1.agent` stands in the file, or else the nearest table above it.
fn offset_of(text: &str, key: &str) -> Option<usize> {
    let root = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let (mut value, mut offset) = (&root, None);
    for part in key.split('.') {
        let found = part.parse().map_or_else(|_| value.get(part), |index: usize| value.get(index));
        let Some(found) = found else { break };
        (value, offset) = (found.get_ref(), Some(found.span().start));
    }
    offset
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn character_that_passes_for_another_is_named() {
        let cases = [
            ("name =\u{a0}\"east\"", "line 2: column 7 has a no-break space (U+00A0)"),
            ("\u{a0}name = \"east\"", "line 2: column 1 has a no-break space"),
            ("name = \u{201c}east\u{201d}", "line 2: column 8 has a curly quote (U+201C)"),
            ("na\u{200b}me = \"east\"", "line 2: column 3 has an invisible character"),
            ("nme = \"east\" # a\u{a0}border", "line 2: unknown key `nme`"),
        ];
        for (line, expected) in cases {
            let problem =
                Config::parse(&format!("[node]\n{line}\n"), Path::new("node.toml")).unwrap_err();
            assert!(problem.cause.contains(expected), "{problem}");
        }
    }
}
