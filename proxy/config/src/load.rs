//! Reads a config file and the secrets that it names. Each error gives its line.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8};
use toml::de::{DeTable, DeValue};

use super::validate::{Invalid, validate};
use super::{Admin, Config, Saved, Secret};
use crate::{Pages, Problem, Trust};

const MIN_SECRET_LEN: usize = 32;

impl Config {
    pub fn load(file: &Path) -> Result<Self, Problem> {
        Self::parse(&Saved::read(file)?.text, file)
    }

    /// `file` is where `text` is from, or will go.
    pub fn parse(text: &str, file: &Path) -> Result<Self, Problem> {
        let at = |offset: Option<usize>, problem: Problem| {
            let line =
                offset.map(|offset| text.bytes().take(offset).filter(|b| *b == b'\n').count() + 1);
            let line = line.map(|line| format!(", line {line}")).unwrap_or_default();
            Problem { cause: format!("{}{line}: {}", file.display(), problem.cause), ..problem }
        };
        if text.contains('\0') {
            let problem = Problem::new("this is not text, or is UTF-16 with no byte-order mark");
            return Err(at(None, problem.help("save it as UTF-8")));
        }

        let mut config: Self = toml::from_str(text)
            .map_err(|error| at(error.span().map(|span| span.start), explain(error.message())))?;
        validate(&config)
            .and_then(|()| config.read_files(file.parent().unwrap_or(Path::new(""))))
            .map_err(|Invalid { key, problem }| at(offset_of(text, &key), problem))?;
        Ok(Self { source: Some((file.into(), text.into())), ..config })
    }

    fn read_files(&mut self, folder: &Path) -> Result<(), Invalid> {
        self.node.state_dir = folder.join(&self.node.state_dir);
        self.node.pin_dir = folder.join(&self.node.pin_dir);
        if let Some(file) = self.log.access.as_mut().filter(|file| *file != Path::new("-")) {
            *file = folder.join(&file);
        }
        if let Some(pages) = self.errors.pages.as_ref().map(|pages| folder.join(pages)) {
            let unreadable = |error: std::io::Error| {
                Invalid::new("errors.pages", format!("could not read {}: {error}", pages.display()))
            };
            self.errors.loaded = Pages::load(&pages).map_err(unreadable)?;
        }
        for (index, site) in self.sites.iter_mut().map(Arc::make_mut).enumerate() {
            [&mut site.cert_file, &mut site.key_file, &mut site.origin_ca_file]
                .into_iter()
                .flatten()
                .for_each(|file| *file = folder.join(&file));
            let read = |file: &Path| {
                let trust = fs::read(file)
                    .map(|pem| Trust { name: None, authorities: Some(pem) })
                    .map_err(|error| error.to_string());
                let trust = trust.and_then(|trust| {
                    trust
                        .config()
                        .map(|_| trust)
                        .map_err(|_| "it holds no certificate in PEM form".into())
                });
                trust.map_err(|why| {
                    Invalid::new(
                        format!("site.{index}.origin_ca_file"),
                        format!("could not read {}: {why}", file.display()),
                    )
                })
            };
            let trust = Arc::new(Trust {
                name: site.origin_name.clone(),
                ..site.origin_ca_file.as_deref().map(read).transpose()?.unwrap_or_default()
            });
            site.origins
                .iter_mut()
                .filter_map(|origin| origin.trust.as_mut())
                .for_each(|old| *old = trust.clone());
        }
        if let Some(cluster) = &mut self.cluster {
            let file = folder.join(&cluster.secret_file);
            cluster.secret = read_secret("cluster.secret_file", &file, MIN_SECRET_LEN)?;
        }
        if let Some(admin) = &mut self.admin {
            admin.token = read_secret("admin.token_file", &folder.join(&admin.token_file), 1)?;
            let viewer = admin
                .read_only_token_file
                .as_ref()
                .map(|file| read_secret("admin.read_only_token_file", &folder.join(file), 1));
            admin.read_only_token = viewer.transpose()?;
            if admin.read_only_token.as_ref() == Some(&admin.token) {
                return Err(Invalid::new(
                    "admin.read_only_token_file",
                    "the two tokens are the same",
                ));
            }
            [&mut admin.cert_file, &mut admin.key_file]
                .into_iter()
                .flatten()
                .for_each(|file| *file = folder.join(&file));
        }
        Ok(())
    }
}

impl Admin {
    /// The default port, with the token in `file`.
    pub fn with_token_from(file: &Path) -> Result<Self, Problem> {
        let token =
            read_secret("", file, 1).map_err(|invalid| Problem::new(invalid.problem.cause))?;
        Ok(Self { token, ..Self::default() })
    }
}

/// A file's content, less what an editor may add: a byte-order mark, and space at either end.
fn read_secret(key: &str, file: &Path, min_len: usize) -> Result<Secret, Invalid> {
    let name = file.display();
    let invalid = |cause: String| {
        Invalid::new(key, cause)
            .help(format!("make one with: head -c 32 /dev/urandom | base64 > {name}"))
    };
    let mut bytes =
        fs::read(file).map_err(|error| invalid(format!("could not read {name}: {error}")))?;
    if Encoding::for_bom(&bytes).is_some() {
        bytes = UTF_8.decode(&bytes).0.into_owned().into_bytes();
    }
    match bytes.trim_ascii() {
        [] => Err(invalid(format!("{name} is empty"))),
        secret if secret.len() < min_len => Err(invalid(format!(
            "{name} holds {} bytes, and needs {min_len} or more",
            secret.len()
        ))),
        secret => Ok(Secret(secret.to_vec())),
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
    match known.iter().min_by_key(distance) {
        Some(nearest) if kind == "key" => problem.help(format!("did you mean `{nearest}`?")),
        _ => problem.help(format!("this version knows: {}", known.join(", "))),
    }
}

/// Where a key such as `site.1.agent` stands in the file, or else the nearest table above it.
fn offset_of(text: &str, key: &str) -> Option<usize> {
    let root = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let (mut value, mut offset) = (&root, None);
    for part in key.split('.') {
        let Some(found) =
            part.parse().map_or_else(|_| value.get(part), |index: usize| value.get(index))
        else {
            break;
        };
        (value, offset) = (found.get_ref(), Some(found.span().start));
    }
    offset
}
