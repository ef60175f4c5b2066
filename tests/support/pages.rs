//! An origin whose bodies say for whom they were made, and of which version they are.
//!
//! A path's first folder chooses the kind of response. A body reads `alice 0`. A page for a request with no
//! user is for `guest`, and a file is for `all`.

use std::collections::HashMap;
use std::io::Write;
use std::net::Shutdown;
use std::sync::{Arc, Mutex};

use super::http::{Connection, Message};
use super::mock::{Mock, response};
use super::node::Node;

pub const ALICE: &str = "Cookie: _ga=1; user=alice";
pub const BOB: &str = "Cookie: _ga=2; user=bob";
pub const MODIFIED: &str = "Last-Modified: Sun, 09 Sep 2001 01:46:40 GMT";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    #[default]
    Up,
    /// It closes the connection without an answer.
    Closing,
    /// It answers 503.
    Unavailable,
    /// It keeps the connection, and never answers.
    Hanging,
}

#[derive(Default)]
struct State {
    health: Health,
    versions: HashMap<String, u32>,
    bodies_sent: usize,
}

pub struct Pages {
    pub mock: Mock,
    state: Arc<Mutex<State>>,
}

/// Like most origins, it takes an escape for the byte that it stands for.
fn decoded(target: &str) -> String {
    let mut parts = target.split('%');
    let mut bytes = Vec::from(parts.next().unwrap());
    for part in parts {
        bytes.push(u8::from_str_radix(&part[..2], 16).unwrap());
        bytes.extend(part[2..].bytes());
    }
    String::from_utf8_lossy(&bytes).into()
}

fn user(request: &Message) -> String {
    let (cookie, key) = (request.field("cookie"), request.field("x-api-key"));
    match cookie.split_once("user=") {
        Some((_, user)) => user.into(),
        None if key.is_empty() => "guest".into(),
        None => key,
    }
}

fn answer(request: &Message, state: &mut State) -> Vec<u8> {
    let kind = request.path().split('/').nth(1).unwrap();
    let version = state.versions.entry(decoded(request.path())).or_default();
    if request.first_line.starts_with("POST") {
        *version += 1;
        return response(200, "", "saved");
    }
    let is_file = kind == "shared" || kind.starts_with("file-");
    let owner = if is_file { "all".into() } else { user(request) };
    // A file server makes its tag of the date and the length, so two users' files can have one tag.
    let is_stamped = kind.ends_with("both") || kind.ends_with("express");
    let tag = format!("\"{}-{version}\"", if is_stamped { "stamp" } else { &owner });
    let fields = match kind {
        "etag" | "file-etag" => format!("ETag: {tag}"),
        "dated" | "file-dated" => MODIFIED.into(),
        "both" | "file-both" => format!("ETag: {tag}\n{MODIFIED}"),
        "express" | "file-express" => {
            format!("Cache-Control: public, max-age=0\nETag: {tag}\n{MODIFIED}")
        }
        "no-cache" => format!("Cache-Control: no-cache\nETag: {tag}"),
        "no-store" => "Cache-Control: no-store".into(),
        "private" => "Cache-Control: private, max-age=3600".into(),
        "expired" => "Expires: 0".into(),
        "varying" => "Cache-Control: max-age=3600\nVary: Cookie, X-Api-Key".into(),
        "shared" => format!("Cache-Control: max-age=3600\nETag: {tag}"),
        "bare" => String::new(),
        _ => panic!("there is no kind of page named {kind}"),
    };
    // Like a template's date, this one is the same for every user, and is believed before the tag.
    if request.field("if-none-match") == tag || !request.field("if-modified-since").is_empty() {
        return b"HTTP/1.1 304 X\r\n\r\n".into();
    }
    let body = format!("{owner} {version}");
    state.bodies_sent += 1;
    response(200, &format!("Cache-Tag: {kind}\n{fields}"), body)
}

impl Pages {
    pub fn start() -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let mock = Mock::scripted(move |head, connection| {
            let Ok(request) = connection.read_body(head) else { return };
            let (mut state, stream) = (shared.lock().unwrap(), connection.0.get_mut());
            let _ = match state.health {
                Health::Up => stream.write_all(&answer(&request, &mut state)),
                Health::Closing => stream.shutdown(Shutdown::Both),
                Health::Unavailable => stream.write_all(&response(503, "", "later")),
                Health::Hanging => Ok(()),
            };
        });
        Self { mock, state }
    }

    pub fn set_health(&self, health: Health) {
        self.state.lock().unwrap().health = health;
    }

    /// Gives the page its next version.
    pub fn change(&self, path: &str) {
        *self.state.lock().unwrap().versions.entry(decoded(path)).or_default() += 1;
    }

    pub fn version(&self, path: &str) -> u32 {
        self.state.lock().unwrap().versions.get(&decoded(path)).copied().unwrap_or(0)
    }

    pub fn bodies_sent(&self) -> usize {
        self.state.lock().unwrap().bodies_sent
    }
}

impl Node {
    /// The body of a success, or else the status.
    pub fn page(&self, path: &str, fields: &str) -> String {
        let response = self.connect().get_with(path, fields);
        if response.status() == 200 {
            response.text().into()
        } else {
            response.status().to_string()
        }
    }

    /// Purges through the admin API. `kind` is `url`, `prefix` or `tag`.
    pub fn purge(&self, kind: &str, what: &str) -> Message {
        let order = serde_json::json!({ kind: what }).to_string();
        let mut admin = Connection::to(self.bound("admin.listen"));
        admin.request("POST", "/api/v1/purge", "Authorization: Bearer sesame", &order)
    }

    /// Posts to the host that `get` names.
    pub fn post(&self, path: &str) -> Message {
        let request =
            format!("POST {path} HTTP/1.1\r\nHost: lab.example\r\nContent-Length: 0\r\n\r\n");
        self.connect().send(request).read().unwrap()
    }

    pub fn wait_for_files(&self, count: usize) {
        super::wait_until("all are on the disk", || self.object_files().len() == count);
    }
}
