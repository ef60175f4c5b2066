//! Who may do what: tokens, sessions, the limit on guesses, and the refusal of other sites' requests.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Form;
use axum::extract::{ConnectInfo, Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use http::{HeaderMap, HeaderName, Method, StatusCode, header};
use offramp_policy::Prefix;
use parking_lot::Mutex;
use quick_cache::unsync::Cache;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tracing::warn;

use super::{console, refusal};
use offramp_cluster::admin::{Author, Operator};
use offramp_path::Node;

pub const LOG_OUT: &str = "/logout";
/// Names the author of a call with a token.
pub const AUTHOR: &str = "offramp-author";
/// No other site can make a browser send it, so with a cookie it proves where a write comes from.
const FROM_CONSOLE: &str = "offramp-console";
const SESSION_LIFE: Duration = Duration::from_secs(12 * 3600);
const SESSIONS: usize = 1024;
/// An address that has guessed this often must wait until the time is over.
const MAX_GUESSES: usize = 5;
const GUESSING_TIME: Duration = Duration::from_secs(60);
const GUESSERS: usize = 4096;
const MAX_NAME: usize = 64;

type Hash = [u8; 32];

pub struct Gate {
    node: Arc<Node>,
    /// By the hash of the cookie. Each has that of its token, and ends when the token is replaced.
    sessions: Mutex<Cache<Hash, (Author, Hash, Instant)>>,
    /// By address, and whether it is the login's: since when, and which wrong tokens. The two are
    /// apart so that a mistyped login does not lock Prometheus out.
    guesses: Mutex<Cache<(IpAddr, bool), (Instant, HashSet<Hash>)>>,
}

fn hash(secret: &[u8]) -> Hash {
    Sha256::digest(secret.trim_ascii()).into()
}

fn name(given: &str) -> Option<String> {
    let letters = given.trim().chars().filter(|letter| !letter.is_control());
    Some(String::from_iter(letters.take(MAX_NAME))).filter(|name| !name.is_empty())
}

fn field<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

fn is_cross_site(headers: &HeaderMap) -> bool {
    let origin = field(headers, "origin")
        .map(|origin| origin.split_once("://").map(|(_, authority)| authority));
    matches!(field(headers, "sec-fetch-site"), Some("cross-site" | "same-site"))
        || origin.is_some_and(|origin| origin != field(headers, "host"))
}

impl Gate {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, sessions: Cache::new(SESSIONS).into(), guesses: Cache::new(GUESSERS).into() }
    }

    /// Whether the token is the read-only one. `None` if it is neither.
    fn role(&self, token: &Hash) -> Option<bool> {
        let config = self.node.config.load();
        let admin = config.admin.as_ref()?;
        let tokens = [(Some(&admin.token), false), (admin.read_only_token.as_ref(), true)];
        tokens.into_iter().find_map(|(known, is_read_only)| {
            bool::from(hash(known?.expose()).ct_eq(token)).then_some(is_read_only)
        })
    }

    /// The same, for a token that may be a guess. A script that repeats one stale token guesses once.
    fn try_token(&self, from: IpAddr, token: &Hash, is_login: bool) -> Result<bool, StatusCode> {
        // One IPv6 host has a whole network of addresses.
        let network = || IpAddr::V6(u128::from(Prefix::from(from).0).into());
        let key = (if from.is_ipv6() { network() } else { from }, is_login);
        let mut guesses = self.guesses.lock();
        let current = guesses.get(&key).filter(|(since, _)| since.elapsed() < GUESSING_TIME);
        let (since, mut wrong) =
            current.cloned().unwrap_or_else(|| (Instant::now(), HashSet::new()));
        if wrong.len() >= if is_login { MAX_GUESSES } else { 4 * MAX_GUESSES } {
            return Err(StatusCode::TOO_MANY_REQUESTS);
        }
        self.role(token).ok_or_else(|| {
            if wrong.insert(if is_login { hash(&wrong.len().to_le_bytes()) } else { *token }) {
                warn!(%from, "refused a wrong admin token");
            }
            guesses.insert(key, (since, wrong));
            StatusCode::UNAUTHORIZED
        })
    }

    /// Cookies do not keep ports apart, so the name does.
    fn cookie_name(headers: &HeaderMap) -> String {
        let port =
            field(headers, "host").and_then(|host| host.rsplit_once(':')?.1.parse::<u16>().ok());
        format!("offramp{}", port.unwrap_or(0))
    }

    fn cookie(
        &self,
        headers: &HeaderMap,
        value: &str,
        life: Duration,
    ) -> [(HeaderName, String); 1] {
        let is_secure =
            self.node.config.load().admin.as_ref().is_some_and(|admin| admin.cert_file.is_some());
        let (name, secure) = (Self::cookie_name(headers), if is_secure { "; Secure" } else { "" });
        let age = life.as_secs();
        let cookie =
            format!("{name}={value}; Max-Age={age}; Path=/; HttpOnly; SameSite=Strict{secure}");
        [(header::SET_COOKIE, cookie)]
    }

    fn session_key(headers: &HeaderMap) -> Option<Hash> {
        let prefix = Self::cookie_name(headers) + "=";
        let mut pairs = field(headers, "cookie")?.split(';');
        Some(hash(pairs.find_map(|pair| pair.trim().strip_prefix(&prefix))?.as_bytes()))
    }

    fn identify(&self, from: IpAddr, request: &Request) -> Result<Operator, StatusCode> {
        let headers = request.headers();
        let credentials = headers.get(header::AUTHORIZATION).map(|value| value.as_bytes());
        if let Some((scheme, token)) = credentials.and_then(|value| value.split_at_checked(7))
            && scheme.eq_ignore_ascii_case(b"Bearer ")
        {
            let is_read_only = self.try_token(from, &hash(token), false)?;
            let name = field(headers, AUTHOR).and_then(name);
            let name = name.unwrap_or_else(|| format!("the API at {from}"));
            return Ok(Operator { author: Author { name, session: 0 }, is_read_only });
        }
        let session =
            Self::session_key(headers).and_then(|key| self.sessions.lock().get(&key).cloned());
        let (author, token, _) = session
            .filter(|(_, _, since)| since.elapsed() < SESSION_LIFE)
            .ok_or(StatusCode::UNAUTHORIZED)?;
        let is_read_only = self.role(&token).ok_or(StatusCode::UNAUTHORIZED)?;
        if !request.method().is_safe() && !headers.contains_key(FROM_CONSOLE) {
            return Err(StatusCode::FORBIDDEN);
        }
        Ok(Operator { author, is_read_only })
    }
}

fn why(status: StatusCode) -> &'static str {
    match status {
        StatusCode::TOO_MANY_REQUESTS => "Too many wrong tokens. Wait a minute.",
        StatusCode::FORBIDDEN => "Requests from other sites are refused.",
        _ => "The token is missing or wrong. It is the content of admin.token_file.",
    }
}

pub async fn authorize(
    State(gate): State<Arc<Gate>>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    // A link from elsewhere may lead to the page itself. It comes without the cookie.
    let is_page = request.uri().path() == "/" && request.method() == Method::GET;
    let is_write = !request.method().is_safe() && request.uri().path() != LOG_OUT;
    let operator = if is_cross_site(request.headers()) && !is_page {
        Err(StatusCode::FORBIDDEN)
    } else {
        gate.identify(from.ip(), &request)
    };
    match operator {
        Err(status) if is_page => (status, console::login_page(None)).into_response(),
        Err(status) => {
            ([(header::WWW_AUTHENTICATE, "Bearer")], refusal(status, why(status))).into_response()
        }
        Ok(operator) if operator.is_read_only && is_write => {
            refusal(StatusCode::FORBIDDEN, "this token is read-only").into_response()
        }
        Ok(operator) => {
            request.extensions_mut().insert(operator);
            next.run(request).await
        }
    }
}

#[derive(Deserialize)]
pub struct Login {
    #[serde(default)]
    name: String,
    token: String,
}

pub async fn log_in(
    State(gate): State<Arc<Gate>>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    headers: HeaderMap,
    Form(login): Form<Login>,
) -> Response {
    let token = hash(login.token.as_bytes());
    let admitted = if is_cross_site(&headers) {
        Err(StatusCode::FORBIDDEN)
    } else {
        gate.try_token(from.ip(), &token, true)
    };
    let random = || getrandom::u64().map_err(|_| StatusCode::INTERNAL_SERVER_ERROR);
    match admitted.and_then(|_| {
        Ok((format!("{:016x}{:016x}{:016x}", random()?, random()?, random()?), random()?))
    }) {
        Ok((cookie, session)) => {
            let name = name(&login.name).unwrap_or_else(|| format!("the console at {}", from.ip()));
            let author = Author { name, session };
            gate.sessions.lock().insert(hash(cookie.as_bytes()), (author, token, Instant::now()));
            (gate.cookie(&headers, &cookie, SESSION_LIFE), Redirect::to("/")).into_response()
        }
        Err(status) => (status, console::login_page(Some(why(status)))).into_response(),
    }
}

pub async fn log_out(State(gate): State<Arc<Gate>>, headers: HeaderMap) -> Response {
    Gate::session_key(&headers).map(|key| gate.sessions.lock().remove(&key));
    (gate.cookie(&headers, "", Duration::ZERO), axum::Json(serde_json::json!({}))).into_response()
}
