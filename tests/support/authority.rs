//! An ACME authority on loopback that a test scripts. It checks no signature, and asks no host.

use std::collections::HashMap;
use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::http::Message;
use super::mock::{Mock, response};
use super::succeeded;

/// The identifier of its key. A certificate's serial number is 128 plus the number of its order.
const KEY_ID: [u8; 3] = [1, 2, 3];

pub struct Authority {
    pub directory: String,
    /// The PEM by which its port is verified.
    pub trust: String,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    /// By a path's first part: the status and header lines that answer in its place.
    pub refusals: HashMap<&'static str, (u16, String)>,
    /// These names fail their validation.
    pub bad_names: Vec<&'static str>,
    pub refuses_replaces: bool,
    /// By a certificate's identifier: the start and the end of its renewal window.
    pub windows: HashMap<String, [&'static str; 2]>,
    /// The payload of each request for a new order, also of those that were refused.
    pub orders: Vec<Value>,
    /// Each path that was asked for.
    pub requests: Vec<(String, Instant)>,
    certificates: HashMap<usize, String>,
}

/// RFC 9773's name for the certificate of an order. DER puts a zero before a first byte of 128 or more.
pub fn identifier(order: u8) -> String {
    format!("{}.{}", URL_SAFE_NO_PAD.encode(KEY_ID), URL_SAFE_NO_PAD.encode([0, 128 + order]))
}

fn openssl(folder: &Path, line: &str) -> String {
    succeeded(Command::new("openssl").args(line.split(' ')).current_dir(folder).output().unwrap())
}

impl Authority {
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        openssl(
            folder.path(),
            "req -x509 -noenc -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=authority -addext subjectKeyIdentifier=010203 -addext authorityKeyIdentifier=none -keyout ca.key -out ca.pem",
        );
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let base = format!("https://{}", listener.local_addr().unwrap());
        let (directory, state) = (format!("{base}/dir"), Arc::<Mutex<State>>::default());
        let shared = state.clone();
        let mock =
            Mock::answering(move |request| shared.lock().unwrap().answer(request, &base, &folder));
        Self { directory, trust: end_tls(listener, mock.address), state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

/// Passes what arrives over TLS on to `plain`. Returns the port's certificate.
fn end_tls(listener: TcpListener, plain: SocketAddr) -> String {
    let own = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let mut tls = s2n_tls::config::Builder::new();
    tls.with_system_certs(false).unwrap();
    tls.load_pem(own.cert.pem().as_bytes(), own.signing_key.serialize_pem().as_bytes()).unwrap();
    let acceptor = s2n_tls_tokio::TlsAcceptor::new(tls.build().unwrap());
    listener.set_nonblocking(true).unwrap();
    let serve = async move {
        let listener = tokio::net::TcpListener::from_std(listener).unwrap();
        while let Ok((client, _)) = listener.accept().await {
            let acceptor = acceptor.clone();
            tokio::spawn(async move {
                let mut client = acceptor.accept(client).await.ok()?;
                let mut mock = tokio::net::TcpStream::connect(plain).await.ok()?;
                tokio::io::copy_bidirectional(&mut client, &mut mock).await.ok()
            });
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    std::thread::spawn(move || runtime.block_on(serve));
    own.cert.pem()
}

impl State {
    /// The names of an order, joined by spaces.
    pub fn names(&self, order: usize) -> String {
        let identifiers = self.orders[order]["identifiers"].as_array().unwrap();
        Vec::from_iter(identifiers.iter().map(|name| name["value"].as_str().unwrap())).join(" ")
    }

    pub fn times_of(&self, start: &str) -> Vec<Instant> {
        self.requests
            .iter()
            .filter(|(path, _)| path.starts_with(start))
            .map(|(_, at)| *at)
            .collect()
    }

    fn answer(&mut self, request: &Message, base: &str, folder: &TempDir) -> Vec<u8> {
        self.requests.push((request.path().into(), Instant::now()));
        let decode =
            |text: &Value| URL_SAFE_NO_PAD.decode(text.as_str().unwrap_or_default()).unwrap();
        let signed: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        let payload: Value =
            serde_json::from_slice(&decode(&signed["payload"])).unwrap_or_default();
        let parts = Vec::from_iter(request.path().split('/').skip(1));
        let reply = |status, fields: &str, body: Value| {
            response(status, &format!("Replay-Nonce: bm9uY2U\n{fields}"), body.to_string())
        };
        let problem = |kind: &str| json!({ "type": format!("urn:ietf:params:acme:error:{kind}") });
        if parts == ["new-order"] {
            self.orders.push(payload.clone());
        }
        if let Some((status, fields)) = self.refusals.get(parts[0]) {
            return reply(*status, fields, problem("rateLimited"));
        }
        match parts[..] {
            ["dir"] => {
                let urls = [
                    ("newNonce", "nonce"),
                    ("newAccount", "account"),
                    ("newOrder", "new-order"),
                    ("renewalInfo", "window"),
                ];
                reply(
                    200,
                    "",
                    urls.into_iter().map(|(name, path)| (name, format!("{base}/{path}"))).collect(),
                )
            }
            ["nonce"] => response(200, "Replay-Nonce: bm9uY2U", ""),
            ["account"] => reply(201, &format!("Location: {base}/account/1"), json!({})),
            ["new-order"] if self.refuses_replaces && payload["replaces"].is_string() => {
                reply(409, "", problem("alreadyReplaced"))
            }
            ["new-order"] => {
                let number = self.orders.len() - 1;
                reply(201, &format!("Location: {base}/order/{number}"), self.order(number, base))
            }
            ["order", number] => reply(200, "", self.order(number.parse().unwrap(), base)),
            ["name", name] => {
                let status = if self.bad_names.contains(&name) { "invalid" } else { "valid" };
                let identifier = json!({ "type": "dns", "value": name });
                reply(
                    200,
                    "",
                    json!({ "identifier": identifier, "status": status, "challenges": [] }),
                )
            }
            ["finalize", number] => {
                let number: usize = number.parse().unwrap();
                fs::write(folder.path().join("csr"), decode(&payload["csr"])).unwrap();
                fs::write(folder.path().join("extensions"), "authorityKeyIdentifier=keyid")
                    .unwrap();
                let line = format!(
                    "x509 -req -inform DER -in csr -CA ca.pem -CAkey ca.key -copy_extensions copy -extfile extensions -subj /CN=site -days 90 -set_serial {}",
                    128 + number
                );
                self.certificates.insert(number, openssl(folder.path(), &line));
                reply(200, "", self.order(number, base))
            }
            ["certificate", number] => {
                response(200, "", &self.certificates[&number.parse().unwrap()])
            }
            ["window", id] => {
                let far = ["2100-01-01T00:00:00Z", "2100-01-02T00:00:00Z"];
                let [start, end] = self.windows.get(id).unwrap_or(&far);
                reply(
                    200,
                    "Retry-After: 12",
                    json!({ "suggestedWindow": { "start": start, "end": end } }),
                )
            }
            _ => reply(404, "", problem("malformed")),
        }
    }

    fn order(&self, number: usize, base: &str) -> Value {
        let names = self.names(number);
        let status = match self.certificates.get(&number) {
            Some(_) => "valid",
            None if names.split(' ').any(|name| self.bad_names.contains(&name)) => "invalid",
            None => "ready",
        };
        json!({
            "status": status,
            "authorizations": Vec::from_iter(names.split(' ').map(|name| format!("{base}/name/{name}"))),
            "finalize": format!("{base}/finalize/{number}"),
            "certificate": format!("{base}/certificate/{number}"),
            "replaces": self.orders[number]["replaces"],
        })
    }
}
