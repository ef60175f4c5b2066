//! `POST /api/v1/drain`. A file in the state folder keeps a drain across restarts.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use axum::Json;
use axum::extract::State;
use bytes::Bytes;
use http::StatusCode;
use offramp_path::Node;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::{Reply, Shared, Who, parse, refusal};

/// Why a node is out of service. Only an operator's drain outlasts the process.
pub struct Drain {
    /// It exists while an operator has the node drained.
    file: PathBuf,
    causes: Mutex<Causes>,
    /// Held while the file is changed, so that it ends in the state of the last call.
    writing: Mutex<()>,
}

struct Causes {
    by_operator: bool,
    by_stop: bool,
}

impl Drain {
    /// Drains `node` if its last process was left drained.
    pub fn restore(node: &Node) -> Self {
        let config = node.config.load();
        let file = config.node.state_dir.join(format!("{}.drained", config.node.name));
        let by_operator = file.exists();
        if by_operator {
            warn!(
                "this node starts drained, as an operator left it; `offramp ctl drain --undo` puts it back in service and removes {}",
                file.display()
            );
        }
        node.is_drained.store(by_operator, Relaxed);
        let causes = Mutex::new(Causes { by_operator, by_stop: false });
        Self { file, causes, writing: Mutex::default() }
    }

    pub fn is_by_operator(&self) -> bool {
        self.causes.lock().by_operator
    }

    /// The change takes effect even if it cannot be stored, because a failing disk is a reason to drain.
    pub fn set_by_operator(&self, node: &Node, is_drained: bool) -> Result<(), String> {
        let _writing = self.writing.lock();
        self.change(node, |causes| causes.by_operator = is_drained);
        store(&self.file, is_drained).map_err(|error| {
            let (state, verb) =
                if is_drained { ("drained", "write") } else { ("in service", "remove") };
            format!(
                "the node is {state} now, but a restart would undo that: could not {verb} {}: {error}",
                self.file.display()
            )
        })
    }

    pub fn begin_stop(&self, node: &Node) {
        self.change(node, |causes| causes.by_stop = true);
    }

    fn change(&self, node: &Node, change: impl FnOnce(&mut Causes)) {
        let mut causes = self.causes.lock();
        change(&mut causes);
        node.is_drained.store(causes.by_operator || causes.by_stop, Relaxed);
    }
}

fn store(file: &Path, is_drained: bool) -> io::Result<()> {
    let folder = file.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    match (is_drained, file.exists()) {
        (true, false) => {
            fs::create_dir_all(folder)?;
            File::create(file)?.sync_all()?;
        }
        (false, true) => match fs::remove_file(file) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        },
        _ => return Ok(()),
    }
    File::open(folder)?.sync_all()
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    drained: Option<bool>,
}

pub async fn drain(State(node): Shared, operator: Who, body: Bytes) -> Reply {
    let drained = parse::<Wanted>(&body)?.drained.unwrap_or(true);
    let stored = spawn_blocking(move || node.drain.set_by_operator(&node, drained)).await;
    info!(who = operator.author.name, drained, "changed the node's service");
    stored.unwrap_or_else(|error| Err(error.to_string())).map_err(|why| {
        warn!("{why}");
        refusal(StatusCode::INTERNAL_SERVER_ERROR, why)
    })?;
    Ok(Json(json!({ "drained": drained })))
}
