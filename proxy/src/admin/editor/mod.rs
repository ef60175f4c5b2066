//! Changes a running node's config: from its file, or by an edit that is written back to that.
//! These functions read and write files, so they run in the blocking pool.

pub mod document;
mod history;
pub mod positions;
pub mod secrets;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use offramp_cluster::admin::Author;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Map, Value};
use tracing::info;

pub use history::Revision;

use crate::config::checked;
use document::Change;
use history::History;
use offramp_config::{Compiled, Config, Problem, Role, Saved};
use offramp_path::Node;
use offramp_transport::tls;
use positions::{Effect, Positions, Translated};

pub enum Edit {
    /// With `Positions`, the keys are in those of another node.
    Set(Map<String, Value>, Option<Positions>),
    RollBack(u64),
    /// To the revision that has the effect which a rollback has on another node.
    RollBackAlike(Effect),
}

/// Its fields are public as JSON.
#[derive(Serialize)]
pub struct Edited {
    revision: u64,
    changes: Vec<Change>,
    /// The parts of a change to all nodes that do not concern this one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    skipped: Vec<String>,
}

#[derive(Debug)]
pub enum Refused {
    Invalid(Problem),
    /// Someone else has been first.
    Conflict(String),
}

impl From<Problem> for Refused {
    fn from(problem: Problem) -> Self {
        Self::Invalid(problem)
    }
}

/// Its fields are public as JSON.
#[derive(Debug, Serialize)]
pub struct Lease {
    pub holder: String,
    pub seconds_left: u64,
}

pub struct Editor {
    /// Held for the whole of a change.
    history: Mutex<History>,
    lease: Mutex<Option<(Author, Instant)>>,
}

impl Editor {
    pub fn new(config: &Config) -> Self {
        let mut history =
            History::open(config.node.state_dir.join(format!("{}.history", config.node.name)));
        if let Some((_, text)) = config.source() {
            history.add("the file, at a start", text);
        }
        Self { history: history.into(), lease: Mutex::default() }
    }

    /// The running config's revision, and its text.
    pub fn current(&self) -> (u64, String) {
        let history = self.history.lock();
        (history.revision(), history.text(history.revision()).unwrap_or_default().into())
    }

    /// As that token may see them.
    pub fn revisions(&self, is_read_only: bool) -> Vec<Revision> {
        let mut revisions = self.history.lock().revisions();
        let changes = revisions.iter_mut().flat_map(|revision| &mut revision.changes);
        changes.for_each(|change| change.hide_secrets(is_read_only));
        revisions
    }

    /// What a rollback to that revision would change.
    pub fn effect_of_rollback(&self, to: u64) -> Result<Effect, Problem> {
        let history = self.history.lock();
        Ok(Effect::between(text_of(&history, history.revision())?, text_of(&history, to)?))
    }

    pub fn lease(&self) -> Option<Lease> {
        let (holder, until) = self.lease.lock().clone()?;
        let seconds_left = until.checked_duration_since(Instant::now())?.as_secs() + 1;
        Some(Lease { holder: holder.name, seconds_left })
    }

    /// Takes the lease or renews it, for `time`. With zero it is given back.
    pub fn hold(&self, author: &Author, time: Duration) -> Result<(), Refused> {
        let mut lease = self.lease.lock();
        ensure_free(&lease, author)?;
        *lease = Some((author.clone(), Instant::now() + time));
        Ok(())
    }

    /// The file has the last word, so no lease stands in its way.
    pub fn reload(&self, node: &Node) -> Result<(), Problem> {
        let mut history = self.history.lock();
        let file = file_of(&node.config.load())?.to_owned();
        let text = Saved::read(&file)?.text;
        activate(node, checked(Config::parse(&text, &file)?)?)?;
        history.add("the file, at a reload", &text);
        Ok(())
    }

    /// With `base`, it is refused unless that is still the running revision.
    pub fn edit(
        &self,
        node: &Node,
        author: &Author,
        base: Option<u64>,
        edit: &Edit,
    ) -> Result<Edited, Refused> {
        let mut history = self.history.lock();
        let (old, revision) = (node.config.load_full(), history.revision());
        let mut skipped = Vec::new();
        let Some(text) = next_text(&old, &history, edit, &mut skipped).transpose() else {
            return Ok(Edited { revision, changes: Vec::new(), skipped });
        };
        ensure_free(&self.lease.lock(), author)?;
        let (file, saved) = file_of(&old).and_then(|file| Ok((file, Saved::read(file)?)))?;
        if let Some(base) = base.filter(|base| *base != revision) {
            return Err(Refused::Conflict(format!(
                "this change is based on revision {base}, and the config is at {revision}; read it again"
            )));
        }
        if history.text(revision) != Some(&saved.text) {
            let why =
                format!("{} has been edited since it was loaded; reload it first", file.display());
            return Err(Refused::Conflict(why));
        }
        // A stale or foreign write is reported ahead of a fault in the change itself.
        let text = text?;
        let unwritable = |error: std::io::Error| {
            Problem::new(format!("could not write {}: {error}", file.display()))
                .help("the node's user must be able to write to its folder")
        };
        let (new, draft) =
            (checked(Config::parse(&text, file)?)?, saved.draft(file, &text).map_err(unwritable)?);
        activate(node, new)?;
        let restore = |_: &Problem| drop(activate(node, Config::clone(&old)));
        draft.commit().map_err(unwritable).inspect_err(restore)?;
        let changes = history.add(&author.name, &text);
        info!(who = author.name, keys = ?Vec::from_iter(changes.iter().map(|change| &change.key)), "changed the config");
        Ok(Edited { revision: history.revision(), changes, skipped })
    }
}

fn text_of(history: &History, revision: u64) -> Result<&str, Problem> {
    history
        .text(revision)
        .ok_or_else(|| Problem::new(format!("the history has no revision {revision}")))
}

/// The config's text after `edit`, or `None` if none of it concerns this node. An agent needs no
/// sites, so it skips what it lacks. A border that lacks a table refuses the whole change.
fn next_text(
    config: &Config,
    history: &History,
    edit: &Edit,
    skipped: &mut Vec<String>,
) -> Result<Option<String>, Refused> {
    let (name, is_agent) = (&config.node.name, config.node.role == Role::Origin);
    let running = history.text(history.revision()).unwrap_or_default();
    let apply = |changes| Ok(Some(document::with_changes(running, changes).map_err(Problem::new)?));
    match edit {
        Edit::Set(changes, None) => apply(changes),
        Edit::Set(changes, Some(positions)) => {
            let Translated { changes, missing, not_added } =
                positions.translate(running, changes, !is_agent);
            skipped.extend(missing.iter().map(|table| format!("{name} has no {table}")));
            if !skipped.is_empty() && !is_agent {
                return Err(Refused::Conflict(skipped.join("; ") + ", so it is unchanged"));
            }
            skipped.extend(not_added.iter().map(|key| format!("an agent needs no new {key}")));
            if changes.is_empty() && !skipped.is_empty() { Ok(None) } else { apply(&changes) }
        }
        Edit::RollBack(to) => Ok(Some(text_of(history, *to)?.into())),
        Edit::RollBackAlike(wanted) => {
            let find = |fits: fn(&Effect, &Effect) -> bool| {
                history.texts().find(|text| fits(&Effect::between(running, text), wanted))
            };
            let mut found = find(Effect::is_same_as);
            if found.is_none() && is_agent {
                skipped.push("an agent needs no changes to sites".into());
                found = find(Effect::is_rest_of);
            }
            let text = found.ok_or_else(|| {
                Refused::Conflict(format!(
                    "no revision of {name} would make the same changes, so it is unchanged; choose one from `offramp ctl --node {name} history`"
                ))
            })?;
            Ok((text != running).then(|| text.into()))
        }
    }
}

fn ensure_free(lease: &Option<(Author, Instant)>, author: &Author) -> Result<(), Refused> {
    let now = Instant::now();
    match lease {
        Some((holder, until)) if holder != author && now < *until => {
            let (name, left) = (&holder.name, (*until - now).as_secs() + 1);
            Err(Refused::Conflict(format!("{name} holds the lease, for {left} s more")))
        }
        _ => Ok(()),
    }
}

fn file_of(config: &Config) -> Result<&Path, Problem> {
    Ok(config.source().ok_or_else(|| Problem::new("this node has no config file"))?.0)
}

/// All that can fail comes first, so a bad config changes nothing.
fn activate(node: &Node, new: Config) -> Result<(), Problem> {
    let mut keys = node.config.load().needs_restart(&new);
    if new.hands_off() && node.datapath.is_none() {
        keys.push("forwarding.mode from \"off\"");
    }
    if !keys.is_empty() {
        return Err(Problem::new(format!("a change of {} needs a restart", keys.join(", ")))
            .help("make it in the file, and restart the node or run `offramp upgrade`"));
    }
    tls::inspect(&new)?;
    node.access_log.reopen(&new.log)?;
    node.certificates.load(&new)?;
    node.policy.lock().adopt(&new.forwarding.rules());
    node.cache.store.resize(&new.cache);
    node.cache.set_slice(new.cache.slice);
    node.config.store(Arc::new(Compiled::new(new)));
    node.array.peers.update(&node.array);
    Ok(())
}
